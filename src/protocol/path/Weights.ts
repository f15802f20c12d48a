/**
 * How much of a relay's bandwidth counts in each position (path-spec §2.2; dir-spec §3.8.3). Where exits are
 * scarce, for example, the consensus gives them little weight as middle relays, which saves them for the
 * position that only they can fill.
 */
import * as Memo from "./Memo.ts"
import type * as Relay from "./Relay.ts"

/** The positions for which the consensus gives weights. */
export type Position = "guard" | "middle" | "exit" | "directory"

/** The letters in the weights' names: `Wmd` is for the middle position and a Guard+Exit relay. */
const LETTERS = { guard: "g", middle: "m", exit: "e", directory: "b" } as const
const KINDS = ["g", "m", "e", "d"] as const

const kindOf = (flags: ReadonlyArray<string>): (typeof KINDS)[number] => {
  const exit = flags.includes("Exit") && !flags.includes("BadExit")
  return flags.includes("Guard") ? (exit ? "d" : "g") : exit ? "e" : "m"
}

/** The weight of relays in a position. If a weight that it needs is missing or negative, bandwidth alone counts. */
export const forPosition = (
  weights: Readonly<Record<string, number>> | undefined,
  scale: number,
  position: Position,
): ((relay: Relay.Relay) => number) => {
  const share = (name: string): number => (name === "Wge" ? 0 : Math.min(1, (weights?.[name] ?? -1) / scale))
  const plain = KINDS.map((kind) => share(`W${LETTERS[position]}${kind}`))
  // Caches give up some of their bandwidth to directory requests.
  const ofCache = KINDS.map((kind) => (position === "directory" ? 1 : share(`W${kind}b`)))
  if ([...plain, ...ofCache].some((factor) => factor < 0)) return ({ bandwidth }) => bandwidth
  const factorOf = Memo.byIdentity((flags: ReadonlyArray<string>) => {
    const kind = KINDS.indexOf(kindOf(flags))
    return plain[kind]! * (flags.includes("V2Dir") ? ofCache[kind]! : 1)
  })
  return ({ bandwidth, flags }) => bandwidth * factorOf(flags)
}
