// A host's network settings and problems, as the operator and the agent both describe them.
import { z } from 'zod';

export const VxlanPort = z.int().min(1).max(65_535);
/** The port of a fleet that release 0.1.0 created, and of an agent that has not been given another. */
export const LEGACY_VXLAN_PORT = 4789;

/** Something about a host that harms its guests, and that its administrator has to mend. */
export const HostProblem = z.object({
  reason: z.string().max(63),
  /** Includes the remedy. */
  message: z.string().max(1024),
});
export type HostProblem = z.infer<typeof HostProblem>;
export const MAX_HOST_PROBLEMS = 16;
