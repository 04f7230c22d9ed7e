// The package as a user gets it. Each way builds it from a copy of the checkout, and installs it
// with the real npm, which asks the registry only for what its cache lacks.
import { cp, mkdir, readdir, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { PACKAGE_DIR } from '../../src/dev/package-files.js';
import { run } from '../../src/dev/process.js';
import { exists } from '../../src/util/files.js';
import { createWorkbench, type Workbench } from '../dev/dev-process.js';
import { eventually } from '../support/wait.js';

const INSTALL_TIMEOUT_MS = 1_200_000;
const SHIPPED_WHOLE = /^(charts|crds|examples|tools)\/|^(LICENSE|README\.md|package\.json)$/;

let bench: Workbench;
let repository: string;
let sources: string[];

const inDir = (cwd: string, command: string, ...args: string[]) => run({ command, args, cwd });

beforeAll(async () => {
  bench = await createWorkbench();
  repository = join(bench.root, 'repository');
  sources = [];
  const listed = await inDir(PACKAGE_DIR, 'git', 'ls-files', '-zco', '--exclude-standard');
  for (const file of listed.split('\0').filter(Boolean)) {
    if (!(await exists(join(PACKAGE_DIR, file)))) continue;
    await cp(join(PACKAGE_DIR, file), join(repository, file));
    sources.push(file);
  }
  const settings = ['user.name=test', 'user.email=test@example.com', 'commit.gpgsign=false'];
  const git = (...args: string[]) =>
    inDir(repository, 'git', ...settings.flatMap((setting) => ['-c', setting]), ...args);
  await git('init');
  await git('add', '--all');
  await git('commit', '--message=Everything');
});
afterAll(() => bench.close());

async function pack() {
  await symlink(join(PACKAGE_DIR, 'node_modules'), join(repository, 'node_modules'));
  await mkdir(join(repository, 'dist'));
  await writeFile(join(repository, 'dist', 'of-a-deleted-source.js'), '');
  const name = await inDir(repository, 'npm', 'pack', '--silent');
  return join(repository, name.trim());
}

describe.each([
  { way: 'a tarball', origin: pack },
  { way: 'a git URL', origin: () => Promise.resolve(`git+${pathToFileURL(repository).href}`) },
])('installed from $way', ({ way, origin }) => {
  let project: string;

  beforeAll(async () => {
    project = join(bench.root, way);
    await mkdir(project);
    await writeFile(join(project, 'package.json'), '{}');
    // --engine-strict makes an error of a dependency that wants a newer Node.js than this one.
    const flags = ['--prefer-offline', '--engine-strict', '--no-audit', '--no-fund'];
    await inDir(project, 'npm', 'install', ...flags, await origin());
  }, INSTALL_TIMEOUT_MS);

  test('the package holds the build of each source, its data and the chart, and no more', async () => {
    const dir = join(project, 'node_modules', 'sledyard');
    const files = (await readdir(dir, { recursive: true, withFileTypes: true }))
      .filter((entry) => entry.isFile())
      .map((entry) => join(entry.parentPath, entry.name).slice(dir.length + 1))
      .filter((file) => !file.startsWith('node_modules/'));
    const built = sources
      .filter((file) => file.startsWith('src/'))
      .map((file) => file.replace(/^src/, 'dist').replace(/\.ts$/, '.js'));
    const shipped = sources.filter((file) => SHIPPED_WHOLE.test(file));
    expect(files.sort()).toEqual([...built, ...shipped].sort());
    expect(files).toContain('charts/sledyard/Chart.yaml');
  });

  test('sledyard dev runs the quick start, and sledyard sim crashes an instance', async () => {
    const how = { via: 'npx', cwd: project } as const;
    const { dev, kubectl } = await bench.start(join(project, '.sledyard'), [], how);
    expect(dev.output.match(/^(db-0|web-\d) +Running /gm)).toHaveLength(4);
    const operator = await dev.child(/main\.js operator/);
    expect(operator.commandLine).toContain(join(project, 'node_modules', 'sledyard'));

    const crash = ['--offline', 'sledyard', 'sim', 'crash', 'default/web-0'];
    expect(await inDir(project, 'npx', ...crash)).toContain('Crashed default/web-0');
    await eventually(async () => {
      const { status } = JSON.parse(await kubectl(['get', 'instance', 'web-0', '-o', 'json']));
      expect(status).toMatchObject({ state: 'Running', autoRestart: { count: 1 } });
    }, 90_000);
    await dev.pressCtrlC();
  }, 400_000);
});
