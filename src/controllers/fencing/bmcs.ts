// Each sled's BMC, reached with the credentials that its Secret has now.
import { isDeepStrictEqual } from 'node:util';
import { REDFISH_SECRET_ANNOTATION, REDFISH_URL_ANNOTATION } from '../../api/sled/sled.js';
import type { KubeClient } from '../../kube/client/client.js';
import type { BmcSettings } from '../../lifecycle/sled/power.js';
import { Bmc, type BmcAccess, type System } from '../../redfish/bmc.js';
import { BmcError } from '../../redfish/errors.js';
import { certificatesIn } from '../../util/pem.js';
import { aborted } from '../../util/time.js';
import { SecretReads } from '../runtime/secret-reads.js';

/** A busy BMC takes several seconds over a request. */
const TIMEOUT_MS = 15_000;

export class Bmcs {
  /** They are kept for their sessions. */
  private readonly open = new Map<string, Bmc>();
  private readonly secrets: SecretReads;

  constructor(
    client: KubeClient,
    private readonly namespace: string,
  ) {
    this.secrets = new SecretReads(client, namespace);
  }

  /** Any error but a `BmcError` is the API server's. */
  async readSystem(sled: string, settings: BmcSettings, signal: AbortSignal): Promise<System> {
    const access = await this.accessOf(settings, signal);
    if (!isDeepStrictEqual(access, this.open.get(sled)?.access)) await this.close(sled);
    const bmc = this.open.get(sled) ?? new Bmc(access);
    this.open.set(sled, bmc);
    return bmc.readSystem(signal);
  }

  async close(sled: string): Promise<void> {
    const bmc = this.open.get(sled);
    this.open.delete(sled);
    await bmc?.close();
  }

  async run(signal: AbortSignal): Promise<void> {
    await aborted(signal);
    await Promise.all([...this.open.keys()].map((sled) => this.close(sled)));
  }

  private async accessOf({ url, secret }: BmcSettings, signal: AbortSignal): Promise<BmcAccess> {
    if (url === '' || secret === '')
      throw new BmcError(
        'InvalidUrl',
        `Set spec.fencing.redfish. Or run the operator with --node-bmc-annotations, and give the Node a valid ${REDFISH_URL_ANNOTATION} and ${REDFISH_SECRET_ANNOTATION}.`,
      );
    const unavailable = (why: string): BmcError =>
      new BmcError('SecretUnavailable', `Secret ${this.namespace}/${secret} ${why}.`);
    const read = await this.secrets.read(secret, signal);
    if (read === 'missing') throw unavailable('does not exist');
    if (read === 'forbidden') throw unavailable('is one that the operator may not read');

    // A value that was made from a file usually ends in a newline that nobody meant.
    const [username, password, ca] = ['username', 'password', 'ca.crt'].map((key) =>
      Buffer.from(read.get(key) ?? '', 'base64')
        .toString()
        .replace(/\r?\n$/, ''),
    );
    if (!username || !password) throw unavailable('needs the keys username and password');
    if (ca && certificatesIn(ca).usable.length === 0)
      throw unavailable('has no certificate in PEM form in its ca.crt');
    return { url, username, password, ca: ca || undefined, timeoutMs: TIMEOUT_MS };
  }
}
