import { SimClient } from '../agent-api/client/sim-client.js';
import { readCredentials } from '../agent-api/credentials.js';
import type { FleetPaths } from './fleet-dir.js';

/** A client of a local fleet's simulator, with the operator's certificate. */
export async function connectToSim({ tls }: FleetPaths, address: string): Promise<SimClient> {
  const files = { ca: tls.ca, cert: tls.operatorCert, key: tls.operatorKey };
  return new SimClient({ address, tls: await readCredentials(files) });
}
