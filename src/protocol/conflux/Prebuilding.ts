/** How many conflux sets a client keeps ready, as C tor decides it (proposal 329 §2.4.1, §2.4.2). */
import * as Memo from "../path/Memo.ts"
import type { NetDir } from "../path/NetDir.ts"
import * as Relay from "../path/Relay.ts"
import { wantedIncrement } from "../stream/Flow.ts"

/** The share of the listed exits that speak conflux. */
const shareOfExits = Memo.byIdentity((relays: NetDir["relays"]): number => {
  const exits = relays.filter((relay) => Relay.has(relay, "Exit") && !Relay.has(relay, "BadExit"))
  return exits.filter(({ supports }) => supports("Conflux", 1)).length / Math.max(1, exits.length)
})

/** How many more to start, given how many are `linked` or reserved, and how many are `spare`, linked or not. */
export const setsDue = ({ params, relays }: NetDir, linked: number, spare: number): number => {
  const canLink = params.cfx_num_legs_set > 0 && params.cfx_num_legs_set <= params.cfx_max_legs_set
  const isOn = params.cfx_enabled === 1 && canLink && wantedIncrement(params) !== undefined
  const share = isOn ? shareOfExits(relays) : 0
  if (share === 0 || linked >= params.cfx_max_linked_set) return 0
  // While few exits have it, clients should not all crowd onto those.
  const most = 10_000 * share < params.cfx_low_exit_threshold ? 1 : Infinity
  return Math.max(0, Math.min(most, params.cfx_max_prebuilt_set) - spare)
}
