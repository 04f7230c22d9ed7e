import { z } from 'zod';

/** The reasons of a Sled's conditions and Events. Programs match them, so they never change. */
export const SledReason = z.enum([
  // Ready. The first four are the policies.
  'InService',
  'NoProvision',
  'Draining',
  'Expunged',
  'Cordoned',
  'Unreachable',
  'InUse',
  // Reachable. When False, the reason is the kind of the failed agent call, in CamelCase.
  'Reachable',
  'Unchecked',
  // HostConfigured. The agent adds reasons of its own: see `HostProblem`.
  'NoProblemFound',
  'VxlanPortPending',
  'VxlanPortUnknown',
  // Drained.
  'Drained',
  'DrainBlocked',
  // Fenced. `Returning` is also a reason of Ready and Reachable. `MarkDisproved` means that the fence request was rejected.
  'Fenced',
  'Returning',
  'MarkDisproved',
  'PoweringOff',
  // Fenced: why a power fence is held back. The first two are also reasons of FencingReady.
  'FencingPaused',
  'BmcNotReady',
  'HostAlive',
  'Maintenance',
  'TooManySilent',
  'TooManyPowerOffs',
  // FencingReady. When False, the reason can also be the kind of a `BmcError`.
  'BmcReady',
  'NotIdentified',
  'WrongSystem',
  // Guarded.
  'GuardFailed',
  // Events only.
  'PoweredOff',
  'PoweringOn',
  'PowerRequestFailed',
]).enum;
