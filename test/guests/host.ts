// One real sled, as whoever looks after its machine sees it.
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { destroy } from '../../src/agent/drivers/qemu/launch.js';
import { run } from '../../src/dev/process.js';
import { guestsUnder } from '../../src/dev/qemu/guests.js';
import type { QemuSled } from '../../src/dev/qemu/sleds.js';

export type Host = Awaited<ReturnType<typeof startHost>>;

export async function diskFilesIn(dir: string) {
  return (await readdir(dir)).filter((name) => name !== 'sledyard-store.json');
}

export async function startHost({ name, namespace, dir, startAgent }: QemuSled) {
  let agent = await startAgent();
  const [command, ...first] = namespace.prefix;
  const exec = (...args: string[]) => run({ command, args: [...first, ...args] });
  const links = async (): Promise<string[]> =>
    JSON.parse(await exec('ip', '-json', 'link')).map(({ ifname }: any) => ifname);
  const ownLinks = await links();
  const qemus = () => guestsUnder(dir);

  async function killAgent() {
    const stopping = agent.stop();
    process.kill(agent.pid!, 'SIGKILL');
    await stopping;
  }

  return {
    name,
    namespace,
    address: agent.origin,
    /** Runs a command in its network namespace. */
    exec,
    qemuOf: async (vmm: string) => (await qemus()).find((one) => one.dir.includes(vmm))!.id,
    killAgent,
    /** The agent and every guest end at once, with no goodbye. */
    async powerOff() {
      await killAgent();
      await Promise.all((await qemus()).map(({ id }) => destroy(id)));
    },
    async powerOn() {
      agent = await startAgent(agent.port);
    },
    /** All that it holds for instances. */
    holdings: async () => ({
      qemus: (await qemus()).map(({ id }) => id.pid),
      vmms: await readdir(join(dir, 'state', 'vmms')),
      disks: await diskFilesIn(join(dir, 'pool')),
      links: (await links()).filter((link) => !ownLinks.includes(link)),
      rules: await exec('nft', 'list', 'ruleset'),
    }),
  };
}

export const NOTHING = { qemus: [], vmms: [], disks: [], links: [], rules: '' };
