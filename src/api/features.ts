// What one agent can do and another cannot. An agent reports its features, placement filters on
// them, and a launch names those that it requires. An agent of 0.1.0 reports none.
// Versions of the virtual hardware are ordered, so `Capacity.maxHardwareVersion` covers those.
import type { VmmConfig } from './vmm.js';

/** The names are sent between releases, so they never change. */
export const FEATURES = {
  /** The agent serves `PUT /config`, and reports `configGeneration`. */
  desiredState: 'desired-state',
  /** The agent verifies an image by its SHA-512. */
  sha512Images: 'sha512-images',
  /** The agent serves `PUT /preparations/ID`. */
  prepare: 'prepare',
} as const;
export type Feature = (typeof FEATURES)[keyof typeof FEATURES];

/** Every feature of this release. */
export const ALL_FEATURES: readonly Feature[] = Object.values(FEATURES);

/** The features that an agent needs to launch a VMM with this config, or to be its migration target. */
export function featuresRequiredBy({ kernel, disks }: VmmConfig): Feature[] {
  const images = [kernel?.image, kernel?.initrd, ...disks.map(({ image }) => image)];
  return images.some((image) => image && 'sha512' in image) ? [FEATURES.sha512Images] : [];
}

export function missingFeatures(
  required: readonly string[] = [],
  reported: readonly string[] = [],
): string[] {
  return required.filter((feature) => !reported.includes(feature));
}
