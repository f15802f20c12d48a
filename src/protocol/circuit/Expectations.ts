/**
 * Which messages of the onion-service protocol a circuit waits for, and from which hop (rend-spec §3, §4).
 * Any other ends the circuit. If it were ignored, a relay could send a pattern of them that an accomplice
 * nearer to us counts, and so learn whose circuit this is (proposal 344).
 */
import type { MessageOf } from "../../spec/RelayMessage.ts"
import { none, type Transition } from "../Machine.ts"

/** The messages that come to a client or a service. */
export type OnionMessage = MessageOf<
  "IntroEstablished" | "Introduce2" | "RendezvousEstablished" | "IntroduceAck" | "Rendezvous2"
>

interface Expected {
  readonly hop: number
  readonly command: OnionMessage["_tag"]
}

export type State = ReadonlyArray<Expected>

export type Event =
  /** We are about to send what calls for this message. */
  | ({ readonly _tag: "Expect" } & Expected)
  | { readonly _tag: "Message"; readonly hop: number; readonly message: OnionMessage }

export type Action =
  | { readonly _tag: "Deliver"; readonly message: OnionMessage }
  | { readonly _tag: "Violation"; readonly problem: string }

/** A new circuit expects none. */
export const start: State = []

/** Each is the one answer to a request, but for INTRODUCE2, which comes for as long as the circuit lasts. */
const isRepeated = ({ command }: Expected): boolean => command === "Introduce2"

export const step = (state: State, event: Event): Transition<State, Action> => {
  const { hop } = event
  const command = event._tag === "Expect" ? event.command : event.message._tag
  const expected = state.find((it) => it.hop === hop && it.command === command)
  if (event._tag === "Expect") return [expected ? state : [...state, { hop, command }], none]
  if (!expected)
    return [state, [{ _tag: "Violation", problem: `hop ${hop + 1} sent an unexpected ${command}` }]]
  const rest = isRepeated(expected) ? state : state.filter((it) => it !== expected)
  return [rest, [{ _tag: "Deliver", message: event.message }]]
}
