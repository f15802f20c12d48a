/**
 * The network as a client sees it: a verified consensus joined to its microdescriptors (dir-spec §5.4). Every
 * choice of a relay is made from one of these. It also tells what share of all paths is known, since a client
 * that knows few could be steered (path-spec §2.1.0).
 */
import { firstIndex } from "../../spec/BinarySearch.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { ConsensusHeader } from "../../spec/document/Consensus.ts"
import type { Params } from "../../spec/document/Params.ts"
import * as Protocols from "../../spec/document/Protocols.ts"
import type { MicrodescEntry } from "../../spec/document/StatusEntry.ts"
import type * as ConsensusTrust from "../document/ConsensusTrust.ts"
import type * as Microdescriptors from "../document/Microdescriptors.ts"
import * as Memo from "./Memo.ts"
import * as Relay from "./Relay.ts"
import * as Rules from "./Rules.ts"
import * as Weights from "./Weights.ts"

/** One view of the network. It never changes: new microdescriptors make a new one. */
export interface NetDir {
  /** Lifetime, shared random values and weights. */
  readonly header: ConsensusHeader
  readonly params: Params
  /** On a testing network, hops may share a subnet. */
  readonly testing: boolean
  /** In the consensus's order, which is that of their fingerprints. */
  readonly relays: ReadonlyArray<Relay.Relay>
}

/** Microdescriptors by their digest. */
export type Descriptors = ReadonlyMap<string, Microdescriptors.Usable>

/** What C tor assumes of a relay that has no `w` line. */
const DEFAULT_BANDWIDTH = 30

const NO_PROTOCOLS: Protocols.Protocols = {}

/** What the consensus alone tells of a relay. */
type Listing = Omit<
  Relay.Relay,
  "ed25519Identity" | "ntorKey" | "policy" | "policy6" | "family" | "familyIds"
>

// Field by field: a spread is several times slower, and makes larger objects.
const join = (listing: Listing, descriptor: Microdescriptors.Usable | undefined): Relay.Relay => ({
  fingerprint: listing.fingerprint,
  nickname: listing.nickname,
  rsaIdentity: listing.rsaIdentity,
  endpoints: listing.endpoints,
  flags: listing.flags,
  bandwidth: listing.bandwidth,
  supports: listing.supports,
  microdescriptorDigest: listing.microdescriptorDigest,
  ed25519Identity: descriptor?.ed25519Identity,
  ntorKey: descriptor?.ntorOnionKey,
  policy: descriptor?.portPolicy,
  policy6: descriptor?.ipv6PortPolicy,
  family: descriptor?.family,
  familyIds: descriptor?.familyIds,
})

/** Adds the next entries of the consensus, so that a large one can be taken in slices. */
export const withEntries = (
  netDir: NetDir,
  entries: ReadonlyArray<MicrodescEntry>,
  descriptors: Descriptors,
): NetDir => {
  const supports = Memo.byIdentity((protocols: Protocols.Protocols) =>
    Protocols.supports.bind(undefined, protocols),
  )
  const identities = Bytes.fromHex(entries.map(({ fingerprint }) => fingerprint).join(""))
  const relays = entries.map((entry, at) => {
    const listing: Listing = {
      fingerprint: entry.fingerprint,
      nickname: entry.nickname,
      rsaIdentity: identities.subarray(20 * at, 20 * (at + 1)),
      endpoints: [{ address: entry.address, port: entry.orPort }].concat(entry.orAddresses),
      flags: entry.flags,
      bandwidth: entry.bandwidth ?? DEFAULT_BANDWIDTH,
      supports: supports(entry.protocols ?? NO_PROTOCOLS),
      microdescriptorDigest: entry.microdescriptorDigest,
    }
    return join(listing, descriptors.get(entry.microdescriptorDigest))
  })
  return { ...netDir, relays: netDir.relays.concat(relays) }
}

/** Joins a consensus's entries, in its order, to the microdescriptors that are at hand. */
export const make = (
  { header, params }: ConsensusTrust.Verified,
  entries: ReadonlyArray<MicrodescEntry>,
  descriptors: Descriptors,
  { testing }: { readonly testing: boolean },
): NetDir => withEntries({ header, params, testing, relays: [] }, entries, descriptors)

/** The same consensus with more microdescriptors. Those that it does not list are ignored. */
export const withDescriptors = (netDir: NetDir, descriptors: Descriptors): NetDir => ({
  ...netDir,
  relays: netDir.relays.map((relay) => {
    const descriptor = Relay.isHop(relay) ? undefined : descriptors.get(relay.microdescriptorDigest)
    return descriptor ? join(relay, descriptor) : relay
  }),
})

/** The same without the relays that have these microdescriptors. */
export const without = (netDir: NetDir, digests: ReadonlySet<string>): NetDir =>
  digests.size === 0
    ? netDir
    : { ...netDir, relays: netDir.relays.filter((relay) => !digests.has(relay.microdescriptorDigest)) }

/** The relay with a fingerprint, given in upper-case hexadecimal. */
export const byFingerprint = ({ relays }: NetDir, fingerprint: string): Relay.Relay | undefined => {
  const relay = relays[firstIndex(relays.length, (at) => relays[at]!.fingerprint >= fingerprint)]
  return relay?.fingerprint === fingerprint ? relay : undefined
}

/** The relay with an RSA identity. */
export const byRsaIdentity = (netDir: NetDir, identity: Uint8Array): Relay.Relay | undefined =>
  byFingerprint(netDir, Bytes.toHex(identity))

/** The relay with an Ed25519 identity, if its microdescriptor is here. */
export const byEd25519Identity = (netDir: NetDir, identity: Uint8Array): Relay.Relay | undefined =>
  netDir.relays.find(
    ({ ed25519Identity }) => ed25519Identity && Bytes.compare(ed25519Identity, identity) === 0,
  )

/** The digests of the microdescriptors that are still to be fetched. */
export const missing = (netDir: NetDir): ReadonlyArray<string> => [
  ...new Set(
    netDir.relays
      .filter((relay) => !Relay.isHop(relay) && Relay.has(relay, "Running"))
      .map((relay) => relay.microdescriptorDigest),
  ),
]

/** The weight of each relay in a position. */
export const weigher = (netDir: NetDir, position: Weights.Position): ((relay: Relay.Relay) => number) =>
  Weights.forPosition(netDir.header.bandwidthWeights, netDir.params.bwweightscale, position)

/**
 * The share of these relays' weight for which we have microdescriptors. If none has any weight, each counts
 * the same.
 */
const describedShare = (
  relays: ReadonlyArray<Relay.Relay>,
  weigh: (relay: Relay.Relay) => number,
  isDescribed: (relay: Relay.Relay) => boolean,
): number => {
  const sum = (some: ReadonlyArray<Relay.Relay>) => some.reduce((total, relay) => total + weigh(relay), 0)
  const [hops, total] = [relays.filter(isDescribed), sum(relays)]
  return total > 0 ? sum(hops) / total : hops.length / relays.length
}

/**
 * The share of all paths, by weight, for which the microdescriptors are here (path-spec §2.1.0). For each
 * position the share is worked out with and without the user's rules, and the smaller counts.
 */
export const pathFraction = (
  netDir: NetDir,
  rules: Rules.Rules = Rules.none,
  isDescribed: (relay: Relay.Relay) => boolean = Relay.isHop,
): number => {
  const running = netDir.relays.filter((relay) => Relay.has(relay, "Running"))
  const share = (position: Weights.Position, own: ReadonlyArray<Rules.Rule>, relays: typeof running) => {
    const allowed = own.length === 0 ? [] : relays.filter((relay) => Rules.allow(own, relay))
    const sets = [relays, allowed].filter(({ length }) => length > 0)
    const shares = sets.map((set) => describedShare(set, weigher(netDir, position), isDescribed))
    return shares.length === 0 ? undefined : Math.min(...shares)
  }
  const guards = running.filter((relay) => Relay.has(relay, "Guard"))
  const exits = running.filter(
    (relay) => Relay.has(relay, "Exit") && (!Relay.isHop(relay) || Relay.exits(relay.policy)),
  )
  const middle = share("middle", rules.middle, running) ?? 0
  return (
    (share("guard", rules.entry, guards) ?? middle) * middle * (share("exit", rules.exit, exits) ?? middle)
  )
}

/** Whether so much is known that a cache cannot have steered our paths by what it withheld. */
export const hasEnoughPaths = (
  netDir: NetDir,
  rules: Rules.Rules = Rules.none,
  isDescribed?: (relay: Relay.Relay) => boolean,
): boolean => pathFraction(netDir, rules, isDescribed) >= netDir.params.min_paths_for_circs_pct / 100
