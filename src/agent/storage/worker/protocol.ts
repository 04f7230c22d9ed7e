// The messages between the agent and the worker process of one folder.
import { z } from 'zod';
import { StoredDisk } from '../../../agent-api/protocol.js';
import { VmmConfig, type VmmDisk } from '../../../api/vmm.js';
import { messageOf } from '../../../util/errors.js';
import { isTransient, TransientError } from '../../transient.js';
import { BOOT_SECTORS } from '../boot-sector.js';
import { ImageRefused } from '../format.js';
import { DiskLocked } from '../media.js';
import { NotMounted } from './folder.js';

export const WorkerSettings = z.object({
  /** How messages name the folder. */
  title: z.string(),
  path: z.string(),
  /** Where the agent keeps its copy of the folder's marker. */
  copyPath: z.string(),
  /** Marks this host's partial files. */
  writer: z.string(),
  account: z.object({ uid: z.int(), gid: z.int() }),
});
export type WorkerSettings = z.infer<typeof WorkerSettings>;

const Disk = VmmConfig.shape.disks.element;
const Sector = z.enum(BOOT_SECTORS);

/** disk-files.ts describes each. `published` is the path of an image in the cache. */
export const Call = z.discriminatedUnion('name', [
  z.object({ name: z.literal('probe') }),
  z.object({ name: z.literal('list') }),
  z.object({ name: z.literal('remove'), id: z.string() }),
  z.object({ name: z.literal('inspect'), disk: Disk }),
  z.object({ name: z.literal('findShared'), disk: Disk }),
  z.object({ name: z.literal('vetImage'), disk: Disk, published: z.string() }),
  z.object({
    name: z.literal('provide'),
    disk: Disk,
    instance: VmmConfig.shape.instance,
    published: z.string().optional(),
  }),
]);
export type Call = z.infer<typeof Call>;

const results = {
  probe: z.object({ id: z.string(), usableMiB: z.int() }),
  list: z.object({
    storeId: z.string(),
    disks: z.array(StoredDisk.omit({ pool: true })),
    /** The ids of disks without a readable sidecar. */
    unlisted: z.array(z.string()),
  }),
  remove: z.object({ wasHere: z.boolean() }),
  inspect: z.object({ sector: Sector.optional() }),
  findShared: z.object({ path: z.string() }),
  vetImage: z.object({ sector: Sector }),
  provide: z.object({ path: z.string(), sector: Sector, isNew: z.boolean() }),
};
export type ResultOf<Name extends Call['name']> = z.infer<(typeof results)[Name]>;
export const RESULTS: { readonly [Name in Call['name']]: z.ZodType<ResultOf<Name>> } = results;

export const ToWorker = z.discriminatedUnion('type', [
  z.object({ type: z.literal('call'), serial: z.int(), call: Call }),
  z.object({ type: z.literal('abort'), serial: z.int() }),
]);
export type ToWorker = z.infer<typeof ToWorker>;

const Failure = z.object({
  kind: z.enum(['image-refused', 'disk-locked', 'not-mounted', 'transient', 'other']),
  message: z.string(),
});
type Failure = z.infer<typeof Failure>;

export const FromWorker = z.discriminatedUnion('type', [
  z.object({ type: z.literal('ready') }),
  z.object({ type: z.literal('progress'), serial: z.int(), progress: z.string() }),
  z.object({ type: z.literal('result'), serial: z.int(), result: z.unknown() }),
  z.object({ type: z.literal('failure'), serial: z.int(), ...Failure.shape }),
]);
export type FromWorker = z.infer<typeof FromWorker>;

export function toFailure(error: unknown): Failure {
  const message = messageOf(error);
  if (error instanceof ImageRefused) return { kind: 'image-refused', message };
  if (error instanceof DiskLocked) return { kind: 'disk-locked', message };
  if (error instanceof NotMounted) return { kind: 'not-mounted', message };
  return { kind: isTransient(error) ? 'transient' : 'other', message };
}

export function toError({ kind, message }: Failure, disk: VmmDisk | undefined): Error {
  if (kind === 'image-refused') return new ImageRefused(message);
  if (kind === 'not-mounted') return new NotMounted(message);
  if (kind === 'disk-locked' && disk) return new DiskLocked(disk, message);
  return kind === 'other' ? new Error(message) : new TransientError(message);
}
