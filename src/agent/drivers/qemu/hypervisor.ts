import { EventEmitter, setMaxListeners } from 'node:events';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import type { VmmConfig, VmmLaunch } from '../../../api/vmm.js';
import { UserError } from '../../../util/errors.js';
import type { Logger } from '../../../util/log.js';
import { waitAtMost } from '../../../util/promises.js';
import { aborted, backoffMs, sleep } from '../../../util/time.js';
import type { ReceiveRequest } from '../../../agent-api/protocol.js';
import type { Hypervisor, VmmProcess } from '../driver.js';
import type { SerialConsoles } from './console/consoles.js';
import { bootGuest, destroy, type Launched } from './launch.js';
import { hardwareOf } from './migration/hardware.js';
import { receiveGuest, type ReceiveDeps } from './migration/receive.js';
import { SectionReader } from './migration/sections.js';
import { isAlive, isFromThisBoot } from './process.js';
import { RunDir } from './run-dir.js';
import { QemuProcess } from './vmm.js';

const DETACH_RETRY = { firstMs: 200, maxMs: 10_000 };
/** A killed launch runs nothing more, but its process lasts while its disk's file server hangs. */
const STUCK_WAIT_MS = 5000;

export interface HypervisorDeps extends ReceiveDeps {
  /** Holds a folder for each VMM. */
  readonly vmmsDir: string;
  readonly consoles: SerialConsoles;
  readonly stopGraceMs: number;
  readonly sendLimitMs?: number;
  readonly log: Logger;
}

/** Runs each VMM as a QEMU process on this machine. */
export class QemuHypervisor implements Hypervisor {
  /** Emits `change` when a VMM has been launched or adopted, and when one has exited. */
  readonly events = new EventEmitter();
  private readonly vmms = new Set<QemuProcess>();
  private readonly launches = new Map<AbortController, Promise<unknown>>();
  private readonly closing = new AbortController();

  constructor(private readonly deps: HypervisorDeps) {
    setMaxListeners(0, this.closing.signal);
  }

  /** Kills the last agent's unfinished launches, and removes the ports of VMMs that have exited. */
  async recover(): Promise<void> {
    const alive: string[] = [];
    const impatience = AbortSignal.timeout(STUCK_WAIT_MS);
    for (const id of await readdir(this.deps.vmmsDir)) {
      const dir = this.dirOf(id);
      const record = await dir.read();
      if (!record) continue;
      if (!record.launched) await destroy(record.process, impatience);
      else if (isAlive(record.process)) alive.push(id);
      else await checkNotHidden(id, dir);
    }
    await this.deps.network.keepOnly(alive);
  }

  async prepare(
    config: VmmConfig,
    signal: AbortSignal,
    onProgress: (progress: string) => void,
  ): Promise<void> {
    await this.deps.network.vet(config.interfaces);
    await this.deps.storage.vet(config, { signal, onProgress });
  }

  start(
    id: string,
    launch: VmmLaunch,
    stopped: AbortSignal,
    onProgress: (progress: string) => void,
  ): Promise<VmmProcess> {
    return this.launch(id, stopped, (signal) =>
      bootGuest(this.deps, { id, launch, dir: this.dirOf(id), signal, onProgress }),
    );
  }

  receive(
    id: string,
    request: ReceiveRequest,
    stream: Readable,
    stopped: AbortSignal,
  ): Promise<VmmProcess> {
    return this.launch(id, stopped, async (signal) => {
      const [dir, sections] = [this.dirOf(id), new SectionReader(stream, signal)];
      try {
        const guest = { ...request, id, dir, sections, signal };
        const { history, ...launched } = await receiveGuest(this.deps, guest);
        this.deps.consoles.unpack(request.config.instance.id, history);
        return launched;
      } catch (error) {
        await dir.remove();
        throw error;
      } finally {
        sections.close();
      }
    });
  }

  async adopt(id: string): Promise<VmmProcess | undefined> {
    const record = await this.dirOf(id).read();
    if (!record?.launched) return undefined;
    return record.exit || isFromThisBoot(record.process) ? this.follow(id, { record }) : undefined;
  }

  async tidy(isLive: (id: string) => boolean): Promise<void> {
    for (const id of await readdir(this.deps.vmmsDir)) {
      if (isLive(id)) continue;
      const record = await this.dirOf(id).read();
      if (record && isAlive(record.process)) {
        this.deps.log.warn({ vmm: id, pid: record.process.pid }, 'QEMU is not in the journal');
      } else {
        await this.dirOf(id).remove();
      }
    }
    await this.deps.consoles.prune();
  }

  async close(): Promise<void> {
    this.closing.abort();
    for (const unwanted of this.launches.keys()) unwanted.abort();
    await waitAtMost(STUCK_WAIT_MS, Promise.allSettled(this.launches.values()));
    await Promise.all([...this.vmms].map((vmm) => vmm.disconnect()));
  }

  private launch(
    id: string,
    stopped: AbortSignal,
    work: (unwanted: AbortSignal) => Promise<Launched>,
  ): Promise<QemuProcess> {
    const unwanted = new AbortController();
    void aborted(stopped).then(() => unwanted.abort());
    const started = work(unwanted.signal).then(
      (launched) => this.follow(id, launched),
      async (error: unknown) => {
        await this.detach(id);
        throw error;
      },
    );
    this.launches.set(unwanted, started);
    return started.finally(() => this.launches.delete(unwanted));
  }

  private async follow(id: string, launched: Launched): Promise<QemuProcess> {
    const dir = this.dirOf(id);
    const { instanceId, process } = launched.record;
    const hardware = await hardwareOf(process, this.deps.platform.cpuVendor);
    const vmm = new QemuProcess({
      ...launched,
      dir,
      hardware,
      serial: this.deps.consoles.portFor(instanceId, dir),
      history: () => this.deps.consoles.pack(instanceId),
      sendLimitMs: this.deps.sendLimitMs,
      stopGraceMs: this.deps.stopGraceMs,
      detach: () => this.detach(id),
      log: this.deps.log.child({ vmm: id }),
    });
    this.vmms.add(vmm);
    this.events.emit('change');
    void vmm.exited.then(() => {
      this.vmms.delete(vmm);
      this.events.emit('change');
    });
    return vmm;
  }

  /** Retries until the network has recorded that the ports are unwanted, or it would keep them for ever. */
  private async detach(id: string): Promise<void> {
    for (let failures = 1; ; failures++) {
      try {
        await this.deps.network.detach(id);
        return;
      } catch (error) {
        this.deps.log.error({ vmm: id, err: error }, 'cannot detach the ports of a VMM');
      }
      await sleep(backoffMs(DETACH_RETRY, failures), this.closing.signal);
      this.closing.signal.throwIfAborted();
    }
  }

  private dirOf(id: string): RunDir {
    return new RunDir(join(this.deps.vmmsDir, id));
  }
}

/** From another PID namespace every QEMU looks dead, and would be started a second time. */
async function checkNotHidden(id: string, dir: RunDir): Promise<void> {
  const socket = await dir.connect('monitor').catch(() => undefined);
  if (!socket) return;
  socket.destroy();
  throw new UserError(
    `VMM ${id} still runs, but this agent cannot see its process. ` +
      'Run the agent in the PID namespace in which that VMM was started.',
  );
}
