// No guest runs under KVM here: a script stands in for a QEMU whose KVM works, or only seems to.
import { existsSync } from 'node:fs';
import { chmod, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeEach, expect, it } from 'vitest';
import { QEMU } from '../../src/agent/drivers/qemu/command-line.js';
import { choosePlatform } from '../../src/agent/drivers/qemu/platform.js';
import type { QemuSettings } from '../../src/agent/drivers/qemu/settings.js';
import { createLogger } from '../../src/util/log.js';
import { scratchDir } from '../dev/scratch.js';
import { account } from '../storage/rig.js';

beforeEach(({ skip }) => skip(!existsSync('/dev/kvm'), 'needs KVM, if only its device file'));

/** `kvm` is the arguments that replace `-accel kvm`'s value. */
async function chosenWith(kvm: string, accelerator: QemuSettings['accelerator']) {
  const dir = await scratchDir();
  await chmod(dir, 0o755);
  const program = join(dir, 'qemu');
  const swap = `for arg; do shift; if [ "$arg" = kvm ]; then set -- "$@" ${kvm}; else set -- "$@" "$arg"; fi; done`;
  await writeFile(program, `#!/bin/sh\n${swap}\nexec ${QEMU} "$@"\n`, { mode: 0o755 });
  const settings = { program, accelerator, cpuModel: 'auto' } as QemuSettings;
  return (await choosePlatform(settings, account, createLogger('silent'))).platform.accelerator;
}

it('takes an accelerator that runs the firmware', async () => {
  expect(await chosenWith('tcg', 'auto')).toBe('kvm');
});

it('emulates where the accelerator opens but runs nothing, unless told to use it', async () => {
  await Promise.all([
    expect(chosenWith('tcg -S', 'auto')).resolves.toBe('tcg'),
    expect(chosenWith('tcg -S', 'kvm')).rejects.toThrow('did not run its firmware'),
  ]);
});
