/**
 * The hash ring that says which HSDirs hold a descriptor in a time period (rend-spec §2.2.3). Relays and
 * descriptors each have an index on the ring, and a descriptor goes to the relays that follow its own. A
 * relay's index depends on the shared random value, so nobody can place a relay next to a service far ahead
 * of time.
 */
import * as Bytes from "../../spec/Bytes.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as Relay from "../path/Relay.ts"
import type { Period, TimePeriod } from "./Period.ts"

const { fromUint64, fromUtf8 } = Bytes

/** An HSDir and where it is on the ring. */
export interface Place {
  readonly index: Uint8Array
  readonly relay: Relay.Hop
}

/** The HSDirs of one period, in order. */
export interface Ring {
  readonly period: Period
  readonly places: ReadonlyArray<Place>
}

/** Gives the hs_relay_index (hsdir_index in proposal 224) of each Ed25519 identity in a period. */
export const relayIndexer = (
  suite: Suite,
  period: Omit<Period, "runStart">,
): ((identity: Uint8Array) => Uint8Array) => {
  const prefix = fromUtf8("node-idx")
  const suffix = Bytes.concat([period.sharedRandom, fromUint64(period.number), fromUint64(period.minutes)])
  return (identity) => suite.sha3_256(prefix, identity, suffix)
}

/** The hs_service_index (hs_index in proposal 224) of one replica of a descriptor. Replicas count from 1. */
export const serviceIndex = (
  suite: Suite,
  blindedKey: Uint8Array,
  replica: number,
  { minutes, number }: TimePeriod,
): Uint8Array =>
  suite.sha3_256(fromUtf8("store-at-idx"), blindedKey, ...[replica, minutes, number].map(fromUint64))

/** The places of the HSDirs among some relays. A large network can be done a part at a time. */
export const place = (suite: Suite, period: Period, relays: ReadonlyArray<Relay.Relay>): Array<Place> => {
  const indexOf = relayIndexer(suite, period)
  return relays.flatMap((relay) =>
    Relay.has(relay, "HSDir") && relay.supports("HSDir", 2) && Relay.isHop(relay) && relay.ed25519Identity
      ? { index: indexOf(relay.ed25519Identity), relay }
      : [],
  )
}

/** The ring of all the places. */
export const make = (period: Period, places: ReadonlyArray<Place>): Ring => ({
  period,
  places: places.toSorted((a, b) => Bytes.compare(a.index, b.index)),
})

/** The HSDirs that a service stores a descriptor at, or that a client may fetch it from. */
export const responsible = (
  suite: Suite,
  { period, places }: Ring,
  blindedKey: Uint8Array,
  params: Params,
  use: "store" | "fetch",
): ReadonlyArray<Relay.Hop> => {
  const chosen = new Set<Relay.Hop>()
  for (let replica = 1; replica <= params.hsdir_n_replicas; replica++) {
    const index = serviceIndex(suite, blindedKey, replica, period)
    const start = Math.max(
      0,
      places.findIndex((other) => Bytes.compare(other.index, index) >= 0),
    )
    // One that an earlier replica has chosen is passed over.
    const wanted = Math.min(places.length, chosen.size + params[`hsdir_spread_${use}`])
    for (let at = start; chosen.size < wanted; at++) chosen.add(places[at % places.length]!.relay)
  }
  return [...chosen]
}
