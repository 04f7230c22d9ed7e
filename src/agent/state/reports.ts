// How one report of a VMM follows from the last. Nothing here does any I/O.
import type { Outgoing, VmmExit, VmmReport } from '../../api/vmm.js';

export type LiveReport = Exclude<VmmReport, { state: 'ended' }>;

/** A report without its id and generation. If a phase has no `outgoing`, the previous report's is kept. */
export type Phase =
  Omit<LiveReport, 'id' | 'generation'> | { state: 'ended'; exit: VmmExit; outgoing?: undefined };

export const STOPPED: VmmExit = { reason: 'Stopped', message: 'stopped on request' };
const MIGRATED: VmmExit = { reason: 'Migrated', message: 'the guest migrated to another sled' };
const MAX_MESSAGE_LENGTH = 1024;

export function nextReport(id: string, last: VmmReport | undefined, phase: Phase): VmmReport {
  const report = { ...phase, id, generation: (last?.generation ?? 0) + 1 };
  const outgoing = phase.outgoing ?? last?.outgoing;
  if (!outgoing) return report;
  // Only a running VMM sends, so the entry that stops or ends one also records that the migration
  // failed.
  if (outgoing.state === 'sending' && report.state !== 'running') {
    const why = report.state === 'ended' ? `ended: ${report.exit.message}` : 'was told to stop';
    return { ...report, outgoing: failed(outgoing.to, `the source ${why}`) };
  }
  if (outgoing.state === 'handed-over' && report.state === 'ended') {
    return { ...report, exit: MIGRATED, outgoing };
  }
  return { ...report, outgoing };
}

export function ended(exit: VmmExit): Phase {
  return { state: 'ended', exit: { ...exit, message: cut(exit.message) } };
}

export function startFailed(message: string, { transient = false } = {}): VmmExit {
  return { reason: 'StartFailed', message, ...(transient && { transient }) };
}

/** The operator destroys the new disks of such a VMM, so never say this in doubt. */
export function neverRan(exit: VmmExit): VmmExit {
  return { ...exit, neverRan: true };
}

export function failed(to: string, why: string): Outgoing {
  return { to, state: 'failed', message: cut(why) };
}

/** Truncates a message. A longer one would make the sled's whole report, and its journal, unreadable. */
export function cut(message: string): string {
  return message.slice(0, MAX_MESSAGE_LENGTH);
}

export function isSendingTo({ outgoing }: VmmReport, to: string): boolean {
  return outgoing?.state === 'sending' && outgoing.to === to;
}

export function isHandedOver(report: VmmReport | undefined): boolean {
  return report?.outgoing?.state === 'handed-over';
}

/** Whether a target has the whole guest, and waits for the source's outcome. */
export function isReady({ state, incoming }: LiveReport): boolean {
  return state === 'starting' && incoming === 'ready';
}

/** A target keeps `incoming` until it is handed the guest, through a stop too. */
export function mayExecute(report: LiveReport): boolean {
  return report.incoming === undefined && !isHandedOver(report);
}
