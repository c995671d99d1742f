// @module-tag long
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { startCli } from '../support/processes.js';
import { currentBuild } from '../support/release.js';
import { missingFrom } from './breaks.js';
import type { CommandLine } from './describe-commands.js';
import { testWithRelease } from './with-release.js';

const BUNDLE = 'dist/edgesplit-agent.mjs';

async function outputOf(script: string, ...args: string[]) {
  const { code, stdout, stderr } = await startCli(args, {}, script).exited;
  expect(code, stdout + stderr).toBe(0);
  return stdout;
}

testWithRelease(
  'every command, flag, choice and variable is still there, and none is newly needed',
  async (release) => {
    const describer = currentBuild.file('dist/test/promises/describe-commands.js');
    const [before, after]: CommandLine[] = await Promise.all(
      [release, currentBuild].map(async (build) =>
        JSON.parse(await outputOf(describer, build.file(build.manifest.bin.edgesplit))),
      ),
    );
    expect(before.offers).toContain('edgesplit train start --model takes a value');
    expect(missingFrom(after.offers, before.offers)).toEqual([]);
    const ofReleasedCommands = after.demands.filter((demand) => before.offers.includes(demand.split(/:| -/)[0]));
    expect(missingFrom(before.demands, ofReleasedCommands)).toEqual([]);
  },
);

testWithRelease('every documented path and npm script is still there', async (release) => {
  const filesIn = (folder: string) => readdirSync(release.file(folder)).map((name) => `${folder}/${name}`);
  const pages = ['README.md', ...filesIn('docs').filter((name) => name.endsWith('.md'))];
  const named = pages.flatMap((page) => readFileSync(release.file(page), 'utf8').match(/\bdist\/[\w./-]+js/g) ?? []);
  const shipped = ['systemd', 'termux', 'docker', 'cluster', 'grafana'].map((name) => `deploy/${name}`);
  const paths = [...named, ...[...shipped, 'examples', 'docs/schemas'].flatMap(filesIn)];
  expect(paths).toEqual(expect.arrayContaining([BUNDLE, 'dist/deploy/testbed/main.js']));

  await outputOf(currentBuild.file(currentBuild.manifest.scripts.bundle.replace(/^node /, '')));
  expect(paths.filter((path) => !existsSync(currentBuild.file(path)))).toEqual([]);
  const { scripts, bin } = release.manifest;
  expect(missingFrom(Object.keys(currentBuild.manifest.scripts), Object.keys(scripts))).toEqual([]);
  expect(currentBuild.manifest.bin).toMatchObject(bin);

  for (const script of [BUNDLE, 'dist/deploy/testbed/main.js']) {
    const [before, after] = await Promise.all(
      [release, currentBuild].map(
        async (build) => (await outputOf(build.file(script), '--help')).match(/--[\w-]+|(?<=^ {2})[a-z][\w-]+/gm) ?? [],
      ),
    );
    expect(before.length).toBeGreaterThan(2);
    expect(missingFrom(after, before), script).toEqual([]);
  }
});
