/** What a client must know beforehand to join a Tor network. */
import type { Endpoint } from "./Address.ts"

/** A relay to ask for the first consensus. */
export interface DirectorySource {
  /** The RSA identity that its link proves, in upper-case hexadecimal. */
  readonly fingerprint: string
  /** Its ORPorts, IPv4 first. */
  readonly endpoints: ReadonlyArray<Endpoint>
}

/** A directory authority. */
export interface Authority extends DirectorySource {
  readonly nickname: string
  /** The identity that signs the consensus, in upper-case hexadecimal. It is not the link's. */
  readonly v3Identity: string
  /** The plain HTTP port at the first endpoint's address, where relays upload descriptors. */
  readonly dirPort: number
}

/** A Tor network: whom to trust, and where to start. */
export interface NetworkDefinition {
  readonly authorities: ReadonlyArray<Authority>
  readonly fallbacks: ReadonlyArray<DirectorySource>
  /** `TestingTorNetwork`: no rules on subnets and private addresses, and short onion time periods. */
  readonly testing: boolean
}
