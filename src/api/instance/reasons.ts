import { z } from 'zod';

/** The reasons of an Instance's conditions and Events. Programs match them, so they never change. */
export const InstanceReason = z.enum([
  // Ready: the life cycle.
  'Pending',
  'Starting',
  'Running',
  'Stopping',
  'Stopped',
  'Deleting',
  'GuestShutdown',
  'RestartRequired',
  'Restarting',
  // Ready: after a failure.
  'Failed',
  'StartFailed',
  'CoolingDown',
  'AutoRestartDisabled',
  // Ready: a start is blocked.
  'UserDataUnavailable',
  'DatabaseBehind',
  'RetainedDisks',
  'PreparationFailed',
  // Placed. The first is also the reason of an Event.
  'Placed',
  'SledRelabelled',
  'NoSledFits',
  'TooManyAffinityConstraints',
  'ConflictingAffinityConstraints',
  'RequiredSledUnavailable',
  'AffinityGroupNotFound',
  'LocalDisksUnavailable',
  'QuotaExceeded',
  // AddressesAllocated.
  'Allocated',
  'SubnetNotFound',
  'SubnetNotReady',
  'SubnetExhausted',
  'AddressInUse',
  'AddressNotAllowed',
  // Reachable.
  'Reachable',
  'SledUnreachable',
  'Expunged',
  // Moving. It can also have the reason `Restarting`.
  'Migrating',
  'Queued',
  'NotRunning',
  'NotMovable',
  'LocalDisks',
  'MigrationFailed',
  // RestartRequired.
  'SpecChanged',
  // SpecIgnored.
  'DiskNotDiscarded',
  'DiskUnchanged',
  'ImageNotApplied',
  'UserDataNotApplied',
  'UserDataSkipped',
  // Events only.
  'DisksDestroyed',
  'Migrated',
  'AutoRestarted',
  'RestartedForDrain',
]).enum;
export type InstanceReason = keyof typeof InstanceReason;
