// Compiles the source into dist/, file for file, and bundles the dashboard and the page on which a phone trains.
// `--release` starts afresh, and adds type declarations and the one-file agent.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const root = fileURLToPath(new URL('../..', import.meta.url));
const dist = join(root, 'dist');
const BROWSER_FOLDER = join('coordinator', 'dashboard', 'page');
const TAB_FOLDER = join('agent', 'browser');
const forRelease = process.argv.includes('--release');
const folders = ['shared', 'coordinator', 'agent', 'deploy', 'lab', 'cli', 'test'];

/** @param {string} folder @returns {string[]} */
function filesIn(folder) {
  if (!existsSync(join(root, folder))) return [];
  return readdirSync(join(root, folder), { recursive: true, encoding: 'utf8' }).map((name) => join(folder, name));
}

/** Renaming into place lets a running process load modules during a build. @param {string} path @param {Uint8Array} contents */
function writeIfChanged(path, contents) {
  if (existsSync(path) && readFileSync(path).equals(contents)) return;
  mkdirSync(dirname(path), { recursive: true });
  const temporary = `${path}.${process.pid}.tmp`;
  writeFileSync(temporary, contents, { mode: 0o755 });
  renameSync(temporary, path);
}

if (forRelease) rmSync(dist, { recursive: true, force: true });

const common = /** @type {const} */ ({ absWorkingDir: root, write: false, format: 'esm', logLevel: 'error' });
const modules = await build({
  ...common,
  entryPoints: folders
    .flatMap(filesIn)
    .concat('index.ts')
    .filter(
      (file) =>
        /(?<!\.d|\.test)\.ts$/.test(file) && ![BROWSER_FOLDER, TAB_FOLDER].some((folder) => file.startsWith(folder)),
    ),
  outdir: dist,
  outbase: root,
  platform: 'node',
  target: 'node20',
});
for (const file of modules.outputFiles) writeIfChanged(file.path, file.contents);
// The testbed's command line names this path, so it stays.
writeIfChanged(join(dist, 'deploy', 'testbed', 'main.js'), Buffer.from("import '../../lab/testbed/main.js';\n"));

const forBrowsers = /** @type {const} */ ({
  ...common,
  loader: { '.html': 'copy' },
  bundle: true,
  minify: true,
  target: 'es2022',
});
const page = await build({
  ...forBrowsers,
  entryPoints: ['main.tsx', 'index.html'].map((name) => join(BROWSER_FOLDER, name)),
  outdir: join(dist, BROWSER_FOLDER),
});
for (const file of page.outputFiles) writeIfChanged(file.path, file.contents);

const tabPage = join(dist, TAB_FOLDER, 'page');
const tab = await build({
  ...forBrowsers,
  entryPoints: [
    { in: join(TAB_FOLDER, 'page', 'main.tsx'), out: 'main' },
    { in: join(TAB_FOLDER, 'page', 'index.html'), out: 'index' },
    ...filesIn(join(TAB_FOLDER, 'workers')).map((file) => ({ in: file, out: `${basename(file, '.ts')}-worker` })),
  ],
  outdir: tabPage,
  splitting: true,
  define: { EDGESPLIT_RELEASE: JSON.stringify(JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')).version) },
  // The NATS client asks for these only under Node.
  external: ['crypto', 'util'],
});
for (const file of tab.outputFiles) writeIfChanged(file.path, file.contents);
// A chunk is named by its contents, so earlier builds leave theirs behind.
for (const name of readdirSync(tabPage).filter((each) => each.endsWith('.js')))
  if (!tab.outputFiles.some(({ path }) => basename(path) === name)) rmSync(join(tabPage, name), { force: true });

if (forRelease) {
  const compiler = join(root, 'node_modules', 'typescript', 'bin', 'tsc');
  // Output goes to stderr, since `npm pack` prints the archive's name on stdout.
  for (const script of [
    [compiler, '--emitDeclarationOnly', '--noCheck'],
    [join(root, 'deploy', 'bundle', 'build.mjs')],
  ])
    execFileSync(process.execPath, script, { cwd: root, stdio: ['ignore', 2, 2] });
}
