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
const coversDemand = (selector: Selector.Selector, { family, port }: Demand): boolean => {
  const exits = Selector.all(selector, { position: "exit" }).filter((relay) => {
    const policy = family === "ipv6" ? relay.policy6 : relay.policy
    return port === undefined ? Relay.exits(policy) : PortPolicy.allows(policy, port)
  })
  return weightOf(selector.netDir, exits) >= MIN_EXIT_SHARE * exitWeight(selector.netDir)
}

/** What is known of a circuit before it is built. */
export interface Intent {
  /** Unset if the user asked for the circuit. */
  readonly drawnFor?: Demand | Purpose | undefined
  /** Set for a leg of a conflux set. */
  readonly leg?: object | undefined
}

/** Legs are left out as in C tor: their exit could fail one after another, and have each replaced. */
export const covers = (selector: Selector.Selector, { drawnFor, leg }: Intent): boolean => {
  if (drawnFor === undefined || leg) return false
  return typeof drawnFor === "string" ? coversPurpose(drawnFor) : coversDemand(selector, drawnFor)
}
