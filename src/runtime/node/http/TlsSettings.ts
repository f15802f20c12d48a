/** Node's TLS options, as an Agent or a Dispatcher takes them. */
import type * as tls from "node:tls"
import type { Names } from "../../../spec/Spelling.ts"
import type { TlsOptions } from "../net/Dial.ts"

type OfNode = Omit<tls.SecureContextOptions, "ca" | "ALPNCallback" | "ticketKeys" | "sessionTimeout"> &
  Pick<
    tls.ConnectionOptions,
    "checkServerIdentity" | "minDHSize" | "rejectUnauthorized" | "secureContext" | "servername"
  >

/** Each means what it does to `tls.connect`. There is no `session`: to resume one would link two connections. */
export interface TlsSettings extends OfNode {
  /** Certificate authorities to trust instead of the usual ones, in PEM. */
  readonly ca?: string | Buffer | ReadonlyArray<string | Buffer> | undefined
}

export const TLS_OPTIONS: Names<TlsSettings> = {
  allowPartialTrustChain: true,
  ca: true,
  cert: true,
  checkServerIdentity: true,
  ciphers: true,
  clientCertEngine: true,
  crl: true,
  dhparam: true,
  ecdhCurve: true,
  honorCipherOrder: true,
  key: true,
  maxVersion: true,
  minDHSize: true,
  minVersion: true,
  passphrase: true,
  pfx: true,
  privateKeyEngine: true,
  privateKeyIdentifier: true,
  rejectUnauthorized: true,
  secureContext: true,
  secureOptions: true,
  secureProtocol: true,
  servername: true,
  sessionIdContext: true,
  sigalgs: true,
}

/** The same, as Node's types have them. */
export const toNodeTls = ({ ca, ...rest }: TlsSettings): TlsOptions =>
  ca === undefined ? rest : { ...rest, ca: [ca].flat() }
