import { z } from 'zod';

/** The reasons of an InstanceQuota's conditions and Events. Programs match them, so they never change. */
export const InstanceQuotaReason = z.enum([
  // Ready.
  'Ready',
  // WithinLimits.
  'WithinLimits',
  'OverLimit',
]).enum;
