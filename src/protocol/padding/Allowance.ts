/**
 * Which padding a client accepts (padding-spec §3.2): only what its own PADDING_NEGOTIATEs call for, and from
 * the hop that they went to. A hop that could send more could mark the circuit with it (proposal 344).
 */
import type { MessageOf } from "../../spec/RelayMessage.ts"
import * as CircuitSetup from "./CircuitSetup.ts"

type Negotiate = MessageOf<"PaddingNegotiate">

/** What may still come from one machine at a relay. */
interface Due extends Pick<Negotiate, "machineType" | "machineCounter"> {
  readonly hop: number
  readonly drops: number
  /** The answer to START. */
  readonly start: boolean
  /** A STOP comes once, even if the relay's own has crossed ours. */
  readonly stop: boolean
}

/** The oldest machine first. */
export type Allowance = ReadonlyArray<Due>

export const empty: Allowance = []

const isAbout = (due: Due, hop: number, message: Negotiate | MessageOf<"PaddingNegotiated">): boolean =>
  due.hop === hop && due.machineType === message.machineType && due.machineCounter === message.machineCounter

/** After we have sent a PADDING_NEGOTIATE. DROPs may be on their way until a STOP has been answered. */
export const afterSending = (allowance: Allowance, hop: number, message: Negotiate): Allowance => {
  if (message.command === "STOP")
    return allowance.map((due) => (isAbout(due, hop, message) ? { ...due, stop: true } : due))
  const { machineCounter, machineType } = message
  const { maxDrops = 0, relayStops = false } = CircuitSetup.find(machineType) ?? {}
  return [...allowance, { hop, machineType, machineCounter, drops: maxDrops, start: true, stop: relayStops }]
}

/** What is left after a message from a hop, or `undefined` if it was not due. */
export const afterReceiving = (
  allowance: Allowance,
  hop: number,
  message: MessageOf<"Drop" | "PaddingNegotiated">,
): Allowance | undefined => {
  const replace = (old: Due, ...next: ReadonlyArray<Due>): Allowance =>
    allowance.flatMap((due) => (due === old ? next : [due]))

  if (message._tag === "Drop") {
    // It need not wait for the answer to START: when C tor draws a delay of 0, its DROP goes first.
    const due = allowance.find((it) => it.hop === hop && it.drops > 0)
    return due && replace(due, { ...due, drops: due.drops - 1 })
  }
  const due = allowance.find((it) => isAbout(it, hop, message))
  if (message.command === "STOP") return due?.stop && !due.start ? replace(due) : undefined
  if (!due?.start) return undefined
  return message.response === "OK" ? replace(due, { ...due, start: false }) : replace(due)
}
