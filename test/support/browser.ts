import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome'];

/** Undefined when there is none; tests that need it use `skipIf(!chromiumPath)`. */
export const chromiumPath =
  process.env.EDGESPLIT_CHROMIUM ||
  (process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((folder) => NAMES.map((name) => join(folder, name)))
    .find(existsSync);

/** Every other name and address fails to resolve, so neither a page nor Chromium itself can reach it. */
const LOOPBACK_ONLY = [
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost',
  '--no-proxy-server',
  '--disable-quic',
];

/** A WebGPU adapter that computes on the CPU. It shows that results are right, and nothing about speed. */
export const SOFTWARE_WEBGPU = [
  '--enable-unsafe-webgpu',
  '--enable-features=Vulkan',
  '--use-vulkan=swiftshader',
  '--use-angle=swiftshader',
  '--use-webgpu-adapter=swiftshader',
];

export const launchOptions = (args: string[] = []) => ({
  executablePath: chromiumPath,
  args: [...LOOPBACK_ONLY, ...(args.includes(SOFTWARE_WEBGPU[0]) ? [] : ['--disable-gpu']), ...args],
});

export const launchBrowser = (args: string[] = []) => chromium.launch(launchOptions(args));
