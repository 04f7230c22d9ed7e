import { Command } from 'commander';
import type { InstanceName, SimClient } from '../agent-api/client/sim-client.js';
import { listSome } from '../api/schema/prose.js';
import { DEFAULT_FLEET_DIR, type DevInfo, fleetPaths, readDevInfo } from '../dev/fleet-dir.js';
import { messageOf, UserError } from '../util/errors.js';
import { flag, instanceArgument } from './options.js';

const SLEDS_SHOWN = 10;

/** Injects a fault, and resolves to the line that says what happened. */
type Fault<Target> = (sim: SimClient, target: Target, info: DevInfo) => Promise<string>;

export function simCommand(): Command {
  const command = new Command('sim')
    .description('inject faults into a local fleet')
    .addOption(flag('--dir <dir>', "the fleet's folder").default(DEFAULT_FLEET_DIR));
  const faults = [
    instanceFault('crash', "kill an instance's VMM", async (sim, instance) => {
      const { sled, vmm } = await sim.crash(instance);
      return `Crashed ${nameOf(instance)} on ${sled} (VMM ${vmm}). Watch with: kubectl get instance ${instance.name} -n ${instance.namespace} -w`;
    }),
    instanceFault('guest-shutdown', 'have a guest power itself off', async (sim, instance) => {
      const { sled } = await sim.guestShutdown(instance);
      return `The guest of ${nameOf(instance)} on ${sled} powered off. Change spec.restartGeneration to start it again.`;
    }),
    sledFault('reboot', 'reboot a sled, losing its VMMs', async (sim, sled) => {
      await sim.reboot(sled);
      return `Rebooted ${sled}: its VMMs are gone, its disks are kept. Watch with: kubectl get instances -A -w`;
    }),
    sledFault('power-off', 'lose a sled with its VMMs until it is healed', async (sim, sled) => {
      await sim.powerOff(sled);
      return `Powered ${sled} off: its VMMs are gone, and it does not answer. Power it on with: sledyard sim heal ${sled}`;
    }),
    sledFault('partition', 'cut a sled off from the operator', async (sim, sled) => {
      await sim.partition(sled);
      return `Cut ${sled} off from the operator; its guests go on. Undo with: sledyard sim heal ${sled}`;
    }),
    sledFault('heal', "end a sled's partition and every other fault", async (sim, sled) => {
      await sim.heal(sled);
      return `Healed ${sled}: the operator can reach it again.`;
    }),
    sledFault(
      'add-bmc',
      'give a Sled a simulated BMC, so that it is fenced when it falls silent',
      addBmcTo,
    ),
  ];
  for (const fault of faults) command.addCommand(fault);
  return command;
}

async function addBmcTo(_: SimClient, sled: string, info: DevInfo): Promise<string> {
  if (!info.bmcAddress) throw new UserError('This fleet has no simulated BMC. Restart it.');
  const [{ addBmc }, { createKubectl }] = await Promise.all([
    import('../dev/fencing.js'),
    import('../dev/kubectl.js'),
  ]);
  const kubectl = createKubectl(info.kubectl, info.kubeconfig);
  try {
    await addBmc(kubectl, info.bmcAddress, sled);
    await kubectl(['wait', `sled/${sled}`, '--for=condition=FencingReady']);
  } catch (cause) {
    const hint = `See its FencingReady condition with: kubectl describe sled ${sled}`;
    throw new UserError(`The BMC of ${sled} is not ready: ${messageOf(cause)}\n${hint}`, { cause });
  }
  return `${sled} has a BMC now. See it fenced with: sledyard sim partition ${sled}`;
}

function instanceFault(name: string, description: string, fault: Fault<InstanceName>): Command {
  return faultCommand(name, description, fault).addArgument(instanceArgument());
}

function sledFault(name: string, description: string, fault: Fault<string>): Command {
  return faultCommand(name, description, async (sim, sled: string, info) => {
    await requireSled(sim, sled);
    return fault(sim, sled, info);
  }).argument('<sled>', "the Sled's name");
}

function faultCommand<Target>(name: string, description: string, fault: Fault<Target>): Command {
  const command = new Command(name).description(description);
  // Declared here too, for a program that takes a parent's options only before the subcommand.
  command.option('--dir <dir>', `the fleet's folder (default: "${DEFAULT_FLEET_DIR}")`);
  return command.action(async (target: Target, own: { dir?: string }) => {
    const dir = own.dir ?? command.optsWithGlobals<{ dir: string }>().dir;
    console.log(await withSim(dir, (sim, info) => fault(sim, target, info)));
  });
}

async function withSim(
  dir: string,
  work: (sim: SimClient, info: DevInfo) => Promise<string>,
): Promise<string> {
  const info = await readDevInfo(dir);
  if (info.simAddress === '') {
    throw new UserError(
      `sledyard sim needs a fleet of simulated sleds, but the one in ${dir} runs real guests. ` +
        'Start another with --driver sim and a --dir of its own.',
    );
  }
  const [{ AgentError }, { connectToSim }] = await Promise.all([
    import('../agent-api/client/failures.js'),
    import('../dev/sim.js'),
  ]);
  const sim = await connectToSim(fleetPaths(dir), info.simAddress);
  try {
    return await work(sim, info);
  } catch (cause) {
    if (!(cause instanceof AgentError)) throw cause;
    throw new UserError(`The simulated agent of the fleet in ${dir} failed: ${cause.message}`, {
      cause,
    });
  } finally {
    await sim.close();
  }
}

/** The agent takes faults for any name, so a typing mistake would pass for a success. */
async function requireSled(sim: SimClient, sled: string): Promise<void> {
  const known = (await sim.sleds()).sort();
  if (known.includes(sled)) return;
  const names = listSome(known, SLEDS_SHOWN) || 'none yet';
  throw new UserError(`There is no simulated sled ${sled}. The fleet has ${names}.`);
}

function nameOf({ namespace, name }: InstanceName): string {
  return `${namespace}/${name}`;
}
