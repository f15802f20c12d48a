/**
 * When a client has enough microdescriptors to build circuits (path-spec §2.1.0, guard-spec §4.12). If it
 * began with only a few, a directory cache could steer its paths by choosing which to give it.
 */
import { firstIndex } from "../../spec/BinarySearch.ts"
import * as NetDir from "../path/NetDir.ts"
import * as Relay from "../path/Relay.ts"
import type * as Rules from "../path/Rules.ts"
import * as Rng from "../Rng.ts"
import type { LinkTarget } from "../Target.ts"

/** What a client needs beside enough paths. */
export interface Needs {
  readonly rules: Rules.Rules
  /** Best first. */
  readonly primaryGuards: ReadonlyArray<LinkTarget>
}

/**
 * The guards that we wait for should lie in this first share of the order. So many starting places are tried
 * for that.
 */
const EARLY = 0.75
const MAX_DRAWS = 32

/** As in C tor: the primary guards that are in use, and one to spare. */
const awaitedGuards = (netDir: NetDir.NetDir, { primaryGuards }: Needs): ReadonlyArray<Relay.Relay> =>
  primaryGuards
    .slice(0, netDir.params["guard-n-primary-guards-to-use"] + 1)
    .flatMap(({ rsaIdentity }) => (rsaIdentity && NetDir.byRsaIdentity(netDir, rsaIdentity)) ?? [])

/** Whether there are enough paths, and those guards. */
export const isEnough = (
  netDir: NetDir.NetDir,
  needs: Needs,
  isDescribed: (relay: Relay.Relay) => boolean = Relay.isHop,
): boolean =>
  awaitedGuards(netDir, needs).every(isDescribed) && NetDir.hasEnoughPaths(netDir, needs.rules, isDescribed)

const BASE64 = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"

const byValue = (a: string, b: string): number => {
  let at = 0
  while (at < a.length && a[at] === b[at]) at++
  return BASE64.indexOf(a[at] ?? "=") - BASE64.indexOf(b[at] ?? "=")
}

/** Digests in base64, sorted as C tor asks for them: by their bytes, and not by their letters. */
export const sorted = (digests: ReadonlyArray<string>): ReadonlyArray<string> => digests.toSorted(byValue)

/**
 * The order in which to ask for missing digests: sorted, so that it does not tell which relays matter to us,
 * but from a random place on, so that no relay can choose a digest that every client has first. The guards come
 * before the last quarter, or the moment at which we become ready would point at one of them.
 */
export const order = (
  netDir: NetDir.NetDir,
  needs: Needs,
  missing: ReadonlyArray<string>,
  rng: Rng.Rng,
): ReadonlyArray<string> => {
  const ring = sorted(missing)
  const { length } = ring
  const guards = awaitedGuards(netDir, needs)
    .map(({ microdescriptorDigest }) => ring.indexOf(microdescriptorDigest))
    .filter((place) => place >= 0)
  let start = 0
  for (let draws = 0; draws < MAX_DRAWS && length > 0; draws++) {
    start = Rng.below(rng, length)
    if (guards.every((place) => (place - start + length) % length < EARLY * length)) break
  }
  return [...ring.slice(start), ...ring.slice(0, start)]
}

/**
 * How many of the missing digests are urgent, from the first on: those that give enough paths, or all if a
 * guard comes later.
 */
export const needed = (netDir: NetDir.NetDir, needs: Needs, missing: ReadonlyArray<string>): number => {
  const places = new Map(missing.map((digest, place) => [digest, place]))
  const within = (count: number) => (relay: Relay.Relay) =>
    Relay.isHop(relay) || (places.get(relay.microdescriptorDigest) ?? Infinity) < count
  const count = firstIndex(missing.length, (first) =>
    NetDir.hasEnoughPaths(netDir, needs.rules, within(first)),
  )
  return awaitedGuards(netDir, needs).every(within(count)) ? count : missing.length
}
