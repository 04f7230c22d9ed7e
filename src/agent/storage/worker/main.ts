// The worker process of one folder. It is the only part of the agent that touches the folder.
import { DiskFiles, type Job } from './disk-files.js';
import { Folder } from './folder.js';
import { type Call, type FromWorker, toFailure, ToWorker, WorkerSettings } from './protocol.js';

const settings = WorkerSettings.parse(JSON.parse(process.argv[2] ?? ''));
const folder = new Folder(settings.title, settings.path, settings.copyPath, settings.writer);
const files = new DiskFiles(folder, settings.account);
const running = new Map<number, AbortController>();
const lastChanges = new Map<string, Promise<unknown>>();

function send(message: FromWorker): void {
  process.send?.(message);
}

/** A change that the agent gave up on during a hang must end before the disk's next change begins. */
async function inTurn<T>(diskId: string, change: () => Promise<T>): Promise<T> {
  const turn = (lastChanges.get(diskId) ?? Promise.resolve()).then(change, change);
  lastChanges.set(diskId, turn);
  try {
    return await turn;
  } finally {
    if (lastChanges.get(diskId) === turn) lastChanges.delete(diskId);
  }
}

function perform(call: Call, job: Job): Promise<object> {
  switch (call.name) {
    case 'probe':
      return files.probe();
    case 'list':
      return files.list();
    case 'remove':
      return inTurn(call.id, () => files.remove(call.id));
    case 'inspect':
      return files.inspect(call.disk);
    case 'findShared':
      return files.findShared(call.disk);
    case 'vetImage':
      return files.vetImage(call.disk, call.published, job);
    case 'provide':
      return inTurn(call.disk.id, () => files.provide(call, job));
  }
}

async function answer(serial: number, call: Call): Promise<void> {
  const unwanted = new AbortController();
  const onProgress = (progress: string): void => send({ type: 'progress', serial, progress });
  running.set(serial, unwanted);
  try {
    const result = await perform(call, { signal: unwanted.signal, onProgress });
    send({ type: 'result', serial, result });
  } catch (error) {
    send({ type: 'failure', serial, ...toFailure(error) });
  } finally {
    running.delete(serial);
  }
}

process.on('message', (data) => {
  const message = ToWorker.parse(data);
  if (message.type === 'call') void answer(message.serial, message.call);
  else running.get(message.serial)?.abort();
});
// A service manager may signal the agent's whole group. The agent ends this process when it is done.
process.on('SIGTERM', () => undefined);
send({ type: 'ready' });
