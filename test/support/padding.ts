/** What the tests of circuit padding share. */
import type { TraceEvent } from "../../src/runtime/services/Trace.ts"
import { defaults, type Params } from "../../src/spec/document/Params.ts"
import type { MessageOf, RelayMessage } from "../../src/spec/RelayMessage.ts"
import { rngOf } from "./suites.ts"

type Command = "START" | "STOP"

export const DROP = { _tag: "Drop" } as const

export const negotiate = (
  command: Command,
  machineType: number,
  machineCounter = 1,
): MessageOf<"PaddingNegotiate"> => ({
  _tag: "PaddingNegotiate",
  command,
  machineType,
  echoRequest: 0,
  machineCounter,
})

export const negotiated = (
  command: Command,
  machineType: number,
  machineCounter = 1,
  response: "OK" | "ERR" = "OK",
): MessageOf<"PaddingNegotiated"> => ({
  _tag: "PaddingNegotiated",
  command,
  response,
  machineType,
  machineCounter,
})

export const momentOf = (seed: string | number = 0, params: Partial<Params> = {}) => ({
  now: 0,
  rng: rngOf(String(seed)),
  params: { ...defaults, ...params },
  sent: { cells: 1, padding: 0 },
  queued: 0,
})

export const nameOf = (message: RelayMessage) => {
  if (message._tag === "PaddingNegotiate") return message.command
  return message._tag === "PaddingNegotiated" ? `${message.command}:${message.response}` : message._tag
}

/**
 * A tap that keeps each circuit's messages at one machine, as in padding-spec: those that it sent are in
 * brackets. A circuit's end is `Closed`.
 */
export const transcripts = () => {
  const circuits = new Map<number, Array<string>>()
  const note = (id: number, word: string) => circuits.set(id, [...(circuits.get(id) ?? []), word])
  const tap = (event: TraceEvent) => {
    if (event._tag === "Message")
      note(event.circuitId, event.direction === "sent" ? `[${nameOf(event.message)}]` : nameOf(event.message))
    if (event._tag === "State" && event.machine === "circuit" && event.state === "Closed")
      note(Number(event.id), "Closed")
  }
  /** The circuits that have this word. */
  const having = (word: string) =>
    [...circuits]
      .filter(([, words]) => words.includes(word))
      .map(([id, words]) => ({ id, text: words.join(" ") }))
  return { tap, having }
}
