export type BmcFailure =
  | 'InvalidUrl'
  | 'SecretUnavailable'
  | 'BmcUnreachable'
  | 'BmcUntrusted'
  | 'Unauthorized'
  | 'SystemNotFound'
  | 'SeveralSystems'
  | 'Unsupported'
  | 'BadReply';

/**
 * The BMC could not be asked, or gave no usable answer. A request may have taken effect all the same.
 * The message ends up in a condition. It quotes no reply's body, which might echo the credentials.
 */
export class BmcError extends Error {
  override readonly name = 'BmcError';

  constructor(
    readonly kind: BmcFailure,
    message: string,
    /** The HTTP status, if the BMC answered. */
    readonly status?: number,
  ) {
    super(message);
  }
}
