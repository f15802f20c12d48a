/** What tests know about a running private network. It is plain JSON, kept in DIR/network.json. */
import type { NetworkDefinition } from "../../../src/spec/NetworkDefinition.ts"

/** One C tor. Its control port takes the cookie in its data directory. */
export interface TorNode {
  readonly name: string
  readonly pid: number
  readonly dataDirectory: string
  /** Notices and protocol warnings: when tor closes a circuit, the reason is here. */
  readonly log: string
  readonly controlPort: number
}

export interface RelayNode extends TorNode {
  readonly fingerprint: string
  readonly orPort: number
  /** Whether it also listens on [::1] at `orPort`, and, if it is an exit, exits to ::1. */
  readonly ipv6: boolean
}

export interface Origin {
  /** `http://origin.test:PORT` */
  readonly http: string
  readonly https: string
  /** Plain HTTP on a port that only `rareExit` allows. */
  readonly rare: string
  /** `http://ipv6.test:PORT`, a name with an AAAA record alone. Absent without IPv6 loopback. */
  readonly ipv6?: string | undefined
  readonly httpPort: number
  readonly httpsPort: number
  readonly rarePort: number
  /** The test CA in PEM. The certificate is for origin.test, www.origin.test, ipv6.test, 127.0.0.1 and ::1. */
  readonly ca: string
  readonly caFile: string
}

export interface TestNetwork {
  readonly directory: string
  /** The file for `--network`. */
  readonly torrc: string
  readonly definition: NetworkDefinition
  readonly authorities: ReadonlyArray<RelayNode & { readonly dirPort: number }>
  readonly exits: ReadonlyArray<RelayNode>
  readonly rareExit: RelayNode
  /** `plain` and `obfs4` are bridge lines without the word `Bridge`. */
  readonly bridge: RelayNode & {
    readonly plain: string
    readonly obfs4?: string | undefined
    readonly obfs4proxy?: string | undefined
  }
  readonly client: TorNode & { readonly socksPort: number }
  /** Two services whose port 80 is the origin. */
  readonly onion: TorNode & {
    readonly address: string
    readonly privateAddress: string
    /** The x25519 secret that `privateAddress` asks for, in base32. */
    readonly privateKey: string
    /** A folder with that key in an `*.auth_private` file. */
    readonly authDirectory: string
  }
  readonly origin: Origin
  /** For the `ServerDNSResolvConfFile` of one more exit. */
  readonly resolvConf: string
  /** The DNS stub, on UDP at 127.0.0.1. */
  readonly dnsPort: number
}
