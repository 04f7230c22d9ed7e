import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { messageOf, UserError } from '../../util/errors.js';
import { exists } from '../files.js';
import { type Archive, downloadPrograms, ENVTEST_RELEASE } from './download.js';
import { buildTools, type Extra, hasGo, pinnedVersion, type Tool } from './go-build.js';
import type { Task } from './task.js';

export interface Binaries {
  readonly etcd: string;
  readonly apiServer: string;
  readonly kubectl: string;
  /** Absent from envtest's archive. */
  readonly controllerManager?: string | undefined;
}

export interface FindOptions extends Task {
  /** What to download, if it comes to that. */
  readonly archive: Archive | undefined;
  readonly preferDownload: boolean;
}

const REQUIRED: readonly Tool[] = ['kube-apiserver', 'etcd', 'kubectl'];
const CONTROLLER_MANAGER: Tool = 'kube-controller-manager';

/** Looks in KUBEBUILDER_ASSETS and then in the cache, which it fills by a build or a download. */
export async function findBinaries(options: FindOptions): Promise<Binaries> {
  const cache = cacheDir(options.env);
  const built = join(cache, await pinnedVersion());
  const downloaded = join(cache, ENVTEST_RELEASE);
  const dir =
    (await assetsDir(options.env)) ??
    (await firstHolding(REQUIRED, [built, downloaded])) ??
    (await obtain(built, downloaded, options));
  if (dir === built && !options.preferDownload) await tryToBuildControllerManager(built, options);
  const managerDir = await firstHolding([CONTROLLER_MANAGER], [dir, built]);
  return {
    etcd: join(dir, 'etcd'),
    apiServer: join(dir, 'kube-apiserver'),
    kubectl: join(dir, 'kubectl'),
    controllerManager: managerDir && join(managerDir, CONTROLLER_MANAGER),
  };
}

/** Undefined without Go. */
export function findHelm(task: Task): Promise<string | undefined> {
  return findExtra('helm', task);
}

/** Undefined without Go. */
export function findScheduler(task: Task): Promise<string | undefined> {
  return findExtra('kube-scheduler', task);
}

async function findExtra(tool: Extra, task: Task): Promise<string | undefined> {
  const dir = join(cacheDir(task.env), await pinnedVersion());
  const program = join(dir, tool);
  if (await exists(program)) return program;
  if (!(await hasGo(task))) return undefined;
  await buildTools([tool], dir, task);
  return program;
}

function cacheDir(env: NodeJS.ProcessEnv): string {
  return resolve(env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'sledyard', 'control-plane');
}

async function assetsDir(env: NodeJS.ProcessEnv): Promise<string | undefined> {
  if (!env.KUBEBUILDER_ASSETS) return undefined;
  const dir = resolve(env.KUBEBUILDER_ASSETS);
  const missing = await missingFrom(dir, REQUIRED);
  if (missing.length === 0) return dir;
  throw new UserError(
    `KUBEBUILDER_ASSETS names ${dir}, which lacks ${missing.join(', ')}. Correct it or unset it.`,
  );
}

/** Tries the preferred way and then the other, and returns the folder that was filled. */
async function obtain(built: string, downloaded: string, options: FindOptions): Promise<string> {
  const build = async (): Promise<string> => {
    if (!(await hasGo(options))) throw new Error('Go is not installed');
    await buildTools([...REQUIRED, CONTROLLER_MANAGER], built, options);
    return built;
  };
  const download = async (): Promise<string> => {
    if (options.archive === undefined) throw new Error('none is published for this platform');
    await downloadPrograms(options.archive, REQUIRED, downloaded, options);
    return downloaded;
  };
  const ways = Object.entries(options.preferDownload ? { download, build } : { build, download });
  for (const [verb, way] of ways) {
    try {
      return await way();
    } catch (error) {
      options.signal.throwIfAborted();
      options.report(`Could not ${verb} the control plane: ${messageOf(error)}`);
    }
  }
  throw new UserError(
    `Could neither build nor download ${REQUIRED.join(', ')}. Install a current Go, or set ` +
      'KUBEBUILDER_ASSETS to a folder that holds them.',
  );
}

/** Finishes an interrupted first build. A fleet can do without it, so a failure is only reported. */
async function tryToBuildControllerManager(dir: string, task: Task): Promise<void> {
  if ((await exists(join(dir, CONTROLLER_MANAGER))) || !(await hasGo(task))) return;
  try {
    await buildTools([CONTROLLER_MANAGER], dir, task);
  } catch (error) {
    task.signal.throwIfAborted();
    task.report(`Could not build ${CONTROLLER_MANAGER}: ${messageOf(error)}`);
  }
}

async function firstHolding(tools: readonly Tool[], dirs: string[]): Promise<string | undefined> {
  for (const dir of dirs) if ((await missingFrom(dir, tools)).length === 0) return dir;
  return undefined;
}

async function missingFrom(dir: string, tools: readonly Tool[]): Promise<Tool[]> {
  const present = await Promise.all(tools.map((tool) => exists(join(dir, tool))));
  return tools.filter((_, index) => !present[index]);
}
