import { z } from 'zod';

/** What an installation decides of its guards. The image needs only `sleep`. */
export const GuardSettings = z.strictObject({
  image: z.string().min(1).default('sledyard-agent'),
  imagePullPolicy: z.string().optional(),
  imagePullSecrets: z.array(z.strictObject({ name: z.string() })).optional(),
  priorityClassName: z.string().optional(),
});
export type GuardSettings = z.infer<typeof GuardSettings>;
