/**
 * Vanguards, a defence against guard discovery (vanguards-spec; proposals 292 and 333). An attacker can make
 * an onion service or its client build many circuits, until a relay of theirs is the second hop and so sees
 * the guard. So the hops after the guard come from a few relays that seldom change. This module says how
 * many hops that holds for.
 */
import type { Params } from "../../spec/document/Params.ts"

/** Whether a circuit is a visitor's or a service's. */
export type Side = "client" | "service"

/** What an onion circuit is for. */
export type Purpose = `${Side}${"Directory" | "Introduction" | "Rendezvous"}`

export const sideOf = (purpose: Purpose): Side => (purpose.startsWith("client") ? "client" : "service")

/** `lite` fixes the second hop, and `full` the third as well. */
export type Mode = "none" | "lite" | "full"

/**
 * The user's choice, or else the consensus's (param-spec, "Vanguard parameters"). A client that hosts a
 * service uses the service's mode for its visits too, since both begin at the same guards.
 */
export const modeOf = (params: Params, chosen: "lite" | "full" | undefined, isHosting: boolean): Mode => {
  if (chosen) return chosen
  const level = Math.max(params["vanguards-enabled"], isHosting ? params["vanguards-hs-service"] : 0)
  if (level === 2) return "full"
  return level === 1 && params["vanguards-lite-enabled"] ? "lite" : "none"
}

/** What to tell the user when the consensus has taken a layer away. */
export const warning = (before: Mode, mode: Mode): string | undefined =>
  mode === before || mode === "full" || before === "none"
    ? undefined
    : `The consensus has turned ${before} vanguards off, so an attacker can find the guard sooner. ` +
      `Set the option vanguards to "${before}" to keep them.`
