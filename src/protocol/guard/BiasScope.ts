/**
 * Which circuits count towards path bias. A last hop can fail a circuit as well as a guard can. So a circuit
 * counts only if we drew its last hop from many, or whoever chose it could make an honest guard look bad.
 */
import * as PortPolicy from "../../spec/document/PortPolicy.ts"
import * as Memo from "../path/Memo.ts"
import * as NetDir from "../path/NetDir.ts"
import type { Demand } from "../path/Path.ts"
import * as Relay from "../path/Relay.ts"
import * as Selector from "../path/Selector.ts"
import type { Purpose } from "../path/Vanguards.ts"

/** The least share of the network's exits, by weight, that an exit must be drawn from. */
const MIN_EXIT_SHARE = 0.05

/** What a client wants a circuit for. */
export type DrawnFor = Demand | Purpose

/** C tor also counts circuits to onion directories, but an onion address can be made to fall on chosen ones. */
const coversPurpose = (purpose: Purpose): boolean =>
  purpose === "clientRendezvous" || purpose === "serviceIntroduction"

const weightOf = (netDir: NetDir.NetDir, relays: ReadonlyArray<Relay.Relay>): number => {
  const weigh = NetDir.weigher(netDir, "exit")
  return relays.reduce((sum, relay) => sum + weigh(relay), 0)
}

const exitWeight = Memo.byIdentity((netDir: NetDir.NetDir) =>
  weightOf(
    netDir,
    netDir.relays.filter(({ policy }) => Relay.exits(policy)),
  ),
)

/** A web page can name a port that only its author's exits allow, and the user's rules may leave only one. */
const coversDemand = (selector: Selector.Selector, { family, isLeg, port }: Demand): boolean => {
  const exits = Selector.all(selector, { position: "exit" }).filter((relay) => {
    if (isLeg && !relay.supports("Conflux", 1)) return false
    const policy = family === "ipv6" ? relay.policy6 : relay.policy
    return port === undefined ? Relay.exits(policy) : PortPolicy.allows(policy, port)
  })
  return weightOf(selector.netDir, exits) >= MIN_EXIT_SHARE * exitWeight(selector.netDir)
}

/** `drawnFor` is unset if the user asked for the circuit. */
export const covers = (selector: Selector.Selector, drawnFor: DrawnFor | undefined): boolean => {
  if (drawnFor === undefined) return false
  return typeof drawnFor === "string" ? coversPurpose(drawnFor) : coversDemand(selector, drawnFor)
}
