/** When so many microdescriptors are here that circuits may be built (path-spec §2.1.0, guard-spec §4.12). */
import { firstIndex } from "../../spec/Search.ts"
import * as NetDir from "../path/NetDir.ts"
import * as Relay from "../path/Relay.ts"
import type * as Rules from "../path/Rules.ts"
import type { LinkTarget } from "../Target.ts"

/** What a client needs beside enough paths. */
export interface Needs {
  readonly rules: Rules.Rules
  /** Best first. */
  readonly primaryGuards: ReadonlyArray<LinkTarget>
}

/** As in C tor: enough paths, and the primary guards that are in use with one to spare. */
export const isEnough = (
  netDir: NetDir.NetDir,
  { primaryGuards, rules }: Needs,
  isDescribed: (relay: Relay.Relay) => boolean = Relay.isHop,
): boolean =>
  primaryGuards.slice(0, netDir.params["guard-n-primary-guards-to-use"] + 1).every(({ rsaIdentity }) => {
    const guard = rsaIdentity && NetDir.byRsaIdentity(netDir, rsaIdentity)
    return !guard || isDescribed(guard)
  }) && NetDir.hasEnoughPaths(netDir, rules, isDescribed)

/** How many of the missing digests, which are sorted, must come from the first on until it is enough. */
export const needed = (netDir: NetDir.NetDir, needs: Needs, missing: ReadonlyArray<string>): number =>
  firstIndex(missing.length, (count) =>
    isEnough(netDir, needs, (relay) => Relay.isHop(relay) || relay.microdescriptorDigest < missing[count]!),
  )
