/**
 * Which relays a single onion service dials itself (proposal 260). Any other is reached over a full path, so
 * a refusal here costs a visitor only time. A visitor names the rendezvous point. C tor dials whatever public
 * address is named. Here it must be a listed relay, and is dialled where the consensus has it, so that a
 * visitor cannot aim the service at other hosts.
 */
import * as Address from "../../spec/Address.ts"
import * as NetDir from "../path/NetDir.ts"
import * as Relay from "../path/Relay.ts"
import * as Rules from "../path/Rules.ts"
import type { HopTarget } from "../Target.ts"

/** With this many links, open or being dialled, no other is dialled. */
export const MAX_LINKS: number = 256

/** One-hop circuits being built at once. */
export const MAX_BUILDING: number = 64

/** How long a one-hop circuit may take. It leaves time for a full path before the introduction expires. */
export const TIMEOUT: number = 10_000

/** How long a relay is reached over full paths after a one-hop circuit to it has failed. */
export const FAILURE_MEMORY: number = 300_000

/** What a client's single onion services have under way. */
export interface Load {
  readonly links: number
  readonly building: number
  readonly isLinked: (relay: Relay.Hop) => boolean
  /** How long ago a one-hop circuit to it failed, in ms. `Infinity` if none has. */
  readonly sinceFailure: (relay: Relay.Hop) => number
}

/** The relay to dial for a point, or `undefined` to take a full path. It is a first hop, so the entry rules hold. */
export const toDial = (
  netDir: NetDir.NetDir,
  rules: Rules.Rules,
  point: Pick<HopTarget, "rsaIdentity">,
  { building, isLinked, links, sinceFailure }: Load,
): Relay.Hop | undefined => {
  const relay = NetDir.byRsaIdentity(netDir, point.rsaIdentity)
  if (!relay || !Relay.isHop(relay) || !Rules.allow(rules.entry, relay)) return undefined
  if (!netDir.testing && relay.endpoints.some(({ address }) => Address.isPrivate(address))) return undefined
  const hasRoom = building < MAX_BUILDING && (links + building < MAX_LINKS || isLinked(relay))
  return hasRoom && sinceFailure(relay) >= FAILURE_MEMORY ? relay : undefined
}
