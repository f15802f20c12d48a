/**
 * The handshake that makes a circuit a leg of a conflux set (proposal 329 §2.2, §2.3). The client sends LINK
 * with the set's secret nonce, the exit answers LINKED, and the client LINKED_ACK. That gives each end the
 * leg's round-trip time (RTT). One machine serves both ends. Times are monotonic, in ms.
 */
import * as Bytes from "../../spec/Bytes.ts"
import type { DesiredUx } from "../../spec/Conflux.ts"
import type { MessageOf } from "../../spec/RelayMessage.ts"
import type { Transition } from "../Machine.ts"

export const NONCE_LENGTH: number = 32

/** What C tor asks for at each end. An exit asks for one leg at a time, to have little to reorder. */
const CLIENT_UX = "HIGH_THROUGHPUT"
const EXIT_UX = "MIN_LATENCY"

export type Message = MessageOf<"ConfluxLink" | "ConfluxLinked" | "ConfluxLinkedAck">

export type State =
  /** `refusal` says why no LINK may come, if none may. */
  | { readonly _tag: "Unlinked"; readonly refusal: string | undefined }
  | { readonly _tag: "AwaitingLinked"; readonly nonce: Uint8Array; readonly sentAt: number }
  | { readonly _tag: "AwaitingAck"; readonly sentAt: number }
  | { readonly _tag: "Linked" }

export type Event =
  /** At the client: the circuit is to join the set with this nonce. */
  | { readonly _tag: "Link"; readonly nonce: Uint8Array; readonly now: number }
  /** At the exit: the set has taken the leg. It has sent and delivered so many messages. */
  | {
      readonly _tag: "Admitted"
      readonly nonce: Uint8Array
      readonly sent: number
      readonly delivered: number
      readonly now: number
    }
  /** `isUsed` tells whether the circuit has carried a stream of its own. */
  | { readonly _tag: "Message"; readonly message: Message; readonly isUsed: boolean; readonly now: number }

export type Action =
  | { readonly _tag: "Send"; readonly message: Message }
  /** At the exit: find or make the set that this LINK names, and answer with `Admitted`. */
  | { readonly _tag: "Admit"; readonly link: MessageOf<"ConfluxLink"> }
  /** At the client: the exit has taken the leg, and wants this of our scheduler. */
  | { readonly _tag: "Join"; readonly desiredUx: DesiredUx }
  | { readonly _tag: "Measured"; readonly rtt: number }
  | { readonly _tag: "Violation"; readonly problem: string }

type Next = Transition<State, Action>

/** A new circuit. `takesLegs` holds only at an exit that speaks conflux, and is not the first hop. */
export const start = (takesLegs: boolean, hasCongestionControl: boolean): State => ({
  _tag: "Unlinked",
  refusal: !takesLegs
    ? "LINK came to a hop that takes no legs"
    : hasCongestionControl
      ? undefined
      : "LINK came without congestion control",
})

const violation = (state: State, problem: string): Next => [state, [{ _tag: "Violation", problem }]]

const onMessage = (state: State, { isUsed, message, now }: Extract<Event, { _tag: "Message" }>): Next => {
  if (message._tag === "ConfluxLink" && state._tag === "Unlinked") {
    const refusal = state.refusal ?? (isUsed ? "LINK came on a circuit that has had streams" : undefined)
    return refusal ? violation(state, refusal) : [state, [{ _tag: "Admit", link: message }]]
  }
  if (message._tag === "ConfluxLinked" && state._tag === "AwaitingLinked") {
    // With the nonce of another set, an exit could test whether both are one client's.
    if (!Bytes.equal(message.nonce, state.nonce)) return violation(state, "LINKED has the wrong nonce")
    // We link all legs before a set is used.
    if (message.lastSeqnoSent !== 0n || message.lastSeqnoReceived !== 0n)
      return violation(state, "LINKED counts messages in a set that has had none")
    return [
      { _tag: "Linked" },
      [
        { _tag: "Send", message: { _tag: "ConfluxLinkedAck" } },
        { _tag: "Join", desiredUx: message.desiredUx },
        { _tag: "Measured", rtt: now - state.sentAt },
      ],
    ]
  }
  if (message._tag === "ConfluxLinkedAck" && state._tag === "AwaitingAck")
    return [{ _tag: "Linked" }, [{ _tag: "Measured", rtt: now - state.sentAt }]]
  return violation(state, `an unexpected ${message._tag} came`)
}

export const step = (state: State, event: Event): Next => {
  switch (event._tag) {
    case "Link": {
      const { nonce, now } = event
      const link = { nonce, lastSeqnoSent: 0n, lastSeqnoReceived: 0n, desiredUx: CLIENT_UX } as const
      return [
        { _tag: "AwaitingLinked", nonce, sentAt: now },
        [{ _tag: "Send", message: { _tag: "ConfluxLink", ...link } }],
      ]
    }
    case "Admitted": {
      const { delivered, nonce, now, sent } = event
      const seqnos = { lastSeqnoSent: BigInt(sent), lastSeqnoReceived: BigInt(delivered) }
      return [
        { _tag: "AwaitingAck", sentAt: now },
        [{ _tag: "Send", message: { _tag: "ConfluxLinked", nonce, ...seqnos, desiredUx: EXIT_UX } }],
      ]
    }
    case "Message":
      return onMessage(state, event)
  }
}
