/**
 * How much one relay takes on at once. Cell queues are bounded by the consensus, and streams on a circuit by
 * `StreamTable`.
 */
export interface Limits {
  /** Links that peers opened, counted from the end of TLS; and, apart from those, links that we opened. */
  readonly links: number
  readonly circuitsPerLink: number
  readonly circuits: number
  /** Circuits that wait for a link to their next hop. */
  readonly pendingExtends: number
  /** Exit connections, look-ups and directory requests. */
  readonly streams: number
  /** Conflux sets. Each has at most `cfx_max_legs_set` circuits. */
  readonly confluxSets: number
  /** The bytes of onion services' descriptors. */
  readonly onionDescriptorBytes: number
}

/** Far above what a private network brings. */
export const DEFAULT_LIMITS: Limits = {
  links: 4096,
  circuitsPerLink: 16_384,
  circuits: 65_536,
  pendingExtends: 2048,
  streams: 16_384,
  confluxSets: 16_384,
  onionDescriptorBytes: 64 * 1024 * 1024,
}
