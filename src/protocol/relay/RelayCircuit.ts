/**
 * The circuit machine at a relay (tor-spec §5.3 to §5.6). It takes one layer off each cell going forward, and
 * adds one to each going backward. A forward cell that it then recognizes is for this relay, and any other is
 * passed on. It accepts EXTEND2 only in a RELAY_EARLY cell and counts those, so that nobody can build an
 * endless circuit to load the network.
 *
 * Streams, and the tables that pair onion-service circuits, are in other modules.
 */
import * as Either from "effect/Either"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { CellOf, CircuitCell } from "../../spec/Cell.ts"
import type { DestroyReason } from "../../spec/Reason.ts"
import type { MessageOf, RelayMessage } from "../../spec/RelayMessage.ts"
import { RELAY_EARLY_BUDGET } from "../circuit/Circuit.ts"
import type { Suite } from "../crypto/Suite.ts"
import { nonceOf } from "../handshake/Exchange.ts"
import * as Negotiation from "../handshake/Negotiation.ts"
import { none, type Transition } from "../Machine.ts"
import type { Opaque } from "../Opaque.ts"
import * as HopLayer from "../relay-crypto/HopLayer.ts"
import type { Rng } from "../Rng.ts"
import type { LinkTarget } from "../Target.ts"
import { located } from "./ExitStreams.ts"
import * as Extension from "./Extension.ts"

/** What a circuit keeps for life. */
export interface Hop extends Extension.Position {
  /** On the link to the previous hop. */
  readonly circuitId: number
  readonly layer: HopLayer.HopLayer
  /** KH, which ties an ESTABLISH_INTRO to this circuit. */
  readonly nonce: Uint8Array
  /** Set if the hop negotiated congestion control. */
  readonly sendmeIncrement: number | undefined
  /** Whether the previous hop is the client itself, whose address we then know. */
  readonly isFirst: boolean
}

interface Live extends Opaque<"RelayCircuit"> {
  /** @internal */
  readonly hop: Hop
  /** @internal */
  readonly earlyLeft: number
  /**
   * @internal Whether an INTRODUCE1 has come. A circuit may carry only one, so that a flood costs its sender
   * a circuit for each.
   */
  readonly introduced: boolean
}

type Handshake = Pick<CellOf<"Create2">, "handshakeType" | "handshake">

/** Where a circuit at a relay stands. */
export type State =
  /** The circuit ends here, for now. */
  | (Live & { readonly _tag: "Last" })
  /** EXTEND2 has come: first we wait for a link, then for CREATED2. */
  | (Live & {
      readonly _tag: "Connecting"
      /** @internal */
      readonly request: Handshake
    })
  | (Live & {
      readonly _tag: "Creating" | "Relaying"
      /** @internal */
      readonly nextId: number
    })
  /** The circuit ends here for good. `RendezvousPoint` waits for the service; `Joined` is either half afterwards. */
  | (Live & { readonly _tag: "IntroductionPoint" | "RendezvousPoint" | "Joined" })
  /** The circuit ends here for good, as a leg of a conflux set. */
  | (Live & { readonly _tag: "Leg" })
  | (Opaque<"RelayCircuit"> & { readonly _tag: "Closed" })

/** What can happen to a circuit at a relay. */
export type Event =
  | { readonly _tag: "FromPrevious" | "FromNext"; readonly cell: CircuitCell }
  /** The link that `Connect` asked for is open, and the circuit has this id on it. */
  | { readonly _tag: "Connected"; readonly nextId: number }
  | { readonly _tag: "Send"; readonly message: RelayMessage; readonly rng: Rng }
  /** A service has come to this rendezvous point with the client's cookie. */
  | { readonly _tag: "Join" }
  /** What the other half of a rendezvous passed `Across`. */
  | { readonly _tag: "FromPartner"; readonly body: Uint8Array }
  | { readonly _tag: "Close"; readonly reason: DestroyReason; readonly problem: string }

const FOR_STREAMS = [
  ...["Begin", "BeginDir", "Resolve", "Data", "End"],
  ...["CircuitSendme", "StreamSendme", "Xon", "Xoff"],
] as const
const forStreams: ReadonlySet<string> = new Set(FOR_STREAMS)

/** What a client may say to a relay's streams. */
export type StreamsMessage = MessageOf<(typeof FOR_STREAMS)[number]>
const isForStreams = (message: RelayMessage): message is StreamsMessage => forStreams.has(message._tag)

/** What a client may say to a conflux set (proposal 329 §2). */
type ConfluxMessage = MessageOf<"ConfluxLink" | "ConfluxLinkedAck" | "ConfluxSwitch">

/** The state that each onion-service message leads to. After INTRODUCE1 a client may still extend. */
const ROLES = {
  EstablishIntro: "IntroductionPoint",
  EstablishRendezvous: "RendezvousPoint",
  Introduce1: "Last",
  Rendezvous1: "Joined",
} as const

/** What a client or a service may ask of a relay where its circuit ends. */
export type OnionMessage = MessageOf<keyof typeof ROLES>
const isOnionMessage = (message: RelayMessage): message is OnionMessage => message._tag in ROLES

/** What the caller must do after a step. */
export type Action =
  /**
   * `tag`, here and in `Deliver`, is the cell's SENDME digest. Here it is set only on a cell that starts at
   * this relay.
   */
  | { readonly _tag: "Backward"; readonly cell: CircuitCell; readonly tag?: Uint8Array }
  | { readonly _tag: "Forward"; readonly cell: CircuitCell }
  | { readonly _tag: "Across"; readonly body: Uint8Array }
  /** The machine has a message of its own to send. It comes back as a `Send` event, with random padding. */
  | { readonly _tag: "Reply"; readonly message: RelayMessage }
  | { readonly _tag: "Connect"; readonly target: LinkTarget }
  /** The circuit has no next hop any more. */
  | { readonly _tag: "Detach" }
  /** A message was for this hop. Whatever it causes follows. */
  | { readonly _tag: "Recognized"; readonly message: RelayMessage }
  | { readonly _tag: "Deliver"; readonly message: StreamsMessage; readonly tag: Uint8Array }
  | { readonly _tag: "Conflux"; readonly message: ConfluxMessage; readonly tag: Uint8Array }
  | { readonly _tag: "Onion"; readonly message: OnionMessage }
  /** The client asks to start or stop a padding machine. */
  | { readonly _tag: "Padding"; readonly message: MessageOf<"PaddingNegotiate"> }
  | { readonly _tag: "Closed"; readonly problem: string }

type Next = Transition<State, Action>
type Running = Exclude<State, { readonly _tag: "Closed" }>

/** The fields that all running states share. */
const live = ({ earlyLeft, hop, introduced }: Live): Live => ({ hop, earlyLeft, introduced })

const destroyNext = (state: Running, reason: DestroyReason): ReadonlyArray<Action> =>
  "nextId" in state ? [{ _tag: "Forward", cell: { _tag: "Destroy", circuitId: state.nextId, reason } }] : none

const destroyPrevious = (circuitId: number, reason: DestroyReason): ReadonlyArray<Action> => [
  { _tag: "Backward", cell: { _tag: "Destroy", circuitId, reason } },
]

const closed = (problem: string, ...destroys: ReadonlyArray<ReadonlyArray<Action>>): Next => [
  { _tag: "Closed" },
  [...destroys.flat(), { _tag: "Closed", problem }],
]

/** §5.4: only the DESTROY towards the client gives the reason. */
const close = (state: Running, reason: DestroyReason, problem: string): Next =>
  closed(problem, destroyNext(state, "DESTROYED"), destroyPrevious(state.hop.circuitId, reason))

const violation = (state: Running, problem: string): Next => close(state, "PROTOCOL", problem)

/** Answers a CREATE cell of any kind, from 32 random bytes. */
export const start = (
  suite: Suite,
  answerer: Negotiation.Answerer,
  position: Extension.Position,
  cell: CellOf<"Create" | "CreateFast" | "Create2">,
  random: Uint8Array,
): Next => {
  const { circuitId } = cell
  const refuse = (problem: string): Next => closed(problem, destroyPrevious(circuitId, "PROTOCOL"))
  if (cell._tag === "Create") return refuse("CREATE is obsolete")
  const answer = Negotiation.answer(suite, answerer, cell, random)
  if (Either.isLeft(answer)) return refuse(answer.left.message)
  const { cipher = "tor1", keyMaterial, reply, sendmeIncrement } = answer.right
  const isFast = cell._tag === "CreateFast"
  const hop: Hop = {
    ...position,
    circuitId,
    layer: HopLayer.forRelay(suite, keyMaterial, "responder", cipher),
    nonce: nonceOf(keyMaterial),
    sendmeIncrement,
    isFirst: isFast || !position.previous,
  }
  return [
    { _tag: "Last", hop, earlyLeft: RELAY_EARLY_BUDGET, introduced: false },
    [{ _tag: "Backward", cell: { _tag: isFast ? "CreatedFast" : "Created2", circuitId, handshake: reply } }],
  ]
}

/** What the handshake settled, for the streams and the onion-service roles above the machine. */
export interface Terms {
  /** KH, which an ESTABLISH_INTRO on this circuit must prove. */
  readonly nonce: Uint8Array
  /** Set under congestion control. */
  readonly sendmeIncrement: number | undefined
  /** The most that one DATA holds. */
  readonly maxData: number
}

/** A circuit's terms, until it is closed. */
export const termsOf = (state: State): Terms | undefined => {
  if (state._tag === "Closed") return undefined
  const { layer, nonce, sendmeIncrement } = state.hop
  return { nonce, sendmeIncrement, maxData: layer.format.maxData }
}

const onExtend = (state: Running, message: MessageOf<"Extend2">, early: boolean): Next => {
  if (!early) return violation(state, "EXTEND2 came in a cell that is not RELAY_EARLY")
  const target = Extension.check(state.hop, message)
  if (Either.isLeft(target)) return violation(state, target.left.message)
  const request = { handshakeType: message.handshakeType, handshake: Bytes.copy(message.handshake) }
  return [{ ...state, _tag: "Connecting", request }, [{ _tag: "Connect", target: target.right }]]
}

const onOnion = (state: Running, message: OnionMessage): Next => {
  const introduces = message._tag === "Introduce1"
  // A service may do without anonymity. A client may not: it would be using relays as one-hop proxies.
  if (state.hop.isFirst && (introduces || message._tag === "EstablishRendezvous"))
    return violation(state, `${message._tag} came to a first hop`)
  if (introduces && state.introduced) return violation(state, "a second Introduce1 came")
  return [
    { ...live(state), _tag: ROLES[message._tag], introduced: state.introduced || introduces },
    [{ _tag: "Onion", message }],
  ]
}

/**
 * An introduction or rendezvous point opens no stream. But a client that has waited for it in vain sends a
 * path-bias probe (path-spec §7.2), and would count a DESTROY against its guard.
 */
const refuseBegin = (state: Running, { streamId, target }: MessageOf<"Begin">): Next => {
  const address = Address.normalize(target.host)
  const refused = address === undefined ? undefined : located(address)
  return [state, [{ _tag: "Reply", message: { _tag: "End", streamId, reason: "EXITPOLICY", refused } }]]
}

const onMessage = (state: Running, message: RelayMessage, digest: Uint8Array, early: boolean): Next => {
  const { _tag } = state
  // §6.1: what is not understood is dropped, so that the protocol can grow.
  if (message._tag === "Drop" || message._tag === "Unknown") return [state, none]
  if (message._tag === "PaddingNegotiate") return [state, [{ _tag: "Padding", message }]]
  if (_tag === "Last" || _tag === "Connecting" || _tag === "Creating" || _tag === "Relaying") {
    if (isForStreams(message)) return [state, [{ _tag: "Deliver", message, tag: digest }]]
    if (message._tag === "Truncate") {
      const reply = { _tag: "Reply", message: { _tag: "Truncated", reason: "REQUESTED" } } as const
      return [
        { ...live(state), _tag: "Last" },
        [...destroyNext(state, "DESTROYED"), { _tag: "Detach" }, reply],
      ]
    }
  }
  if (_tag === "Last" && message._tag === "ConfluxLink")
    return [{ ...live(state), _tag: "Leg" }, [{ _tag: "Conflux", message, tag: digest }]]
  if (_tag === "Leg") {
    if (isForStreams(message)) return [state, [{ _tag: "Deliver", message, tag: digest }]]
    if (message._tag === "ConfluxLinkedAck" || message._tag === "ConfluxSwitch")
      return [state, [{ _tag: "Conflux", message, tag: digest }]]
  }
  if (_tag === "Last" && message._tag === "Extend2") return onExtend(state, message, early)
  if (_tag === "Last" && isOnionMessage(message)) return onOnion(state, message)
  if (message._tag === "Begin") return refuseBegin(state, message)
  return violation(state, `${message._tag} came to a circuit in state ${_tag}`)
}

const fromPrevious = (before: Running, cell: CircuitCell): Next => {
  if (cell._tag === "Destroy")
    return closed("the previous hop destroyed the circuit", destroyNext(before, "DESTROYED"))
  if (cell._tag !== "Relay" && cell._tag !== "RelayEarly")
    return violation(before, `the previous hop sent a ${cell._tag} cell`)
  const early = cell._tag === "RelayEarly"
  if (early && before.earlyLeft === 0)
    return violation(before, `over ${RELAY_EARLY_BUDGET} RELAY_EARLY cells came`)
  const state = early ? { ...before, earlyLeft: before.earlyLeft - 1 } : before
  const { body } = cell
  const { layer } = state.hop
  const digest = layer.inbound.decrypt(cell._tag, body, state._tag !== "Relaying" && state._tag !== "Joined")
  if (!digest) {
    if (state._tag === "Relaying")
      return [state, [{ _tag: "Forward", cell: { _tag: cell._tag, circuitId: state.nextId, body } }]]
    if (state._tag === "Joined") return [state, [{ _tag: "Across", body }]]
    return violation(state, "a cell for no hop reached the end of the circuit")
  }
  const message = layer.format.message.decode(body)
  if (Either.isLeft(message)) return violation(state, message.left.message)
  const [next, actions] = onMessage(state, message.right, digest, early)
  return [next, [{ _tag: "Recognized", message: message.right }, ...actions]]
}

const relayBackward = (state: Running, body: Uint8Array): Next => {
  state.hop.layer.outbound.encrypt("Relay", body)
  return [state, [{ _tag: "Backward", cell: { _tag: "Relay", circuitId: state.hop.circuitId, body } }]]
}

const fromNext = (state: Running, cell: CircuitCell): Next => {
  if (state._tag === "Relaying" && cell._tag === "Relay") return relayBackward(state, cell.body)
  if (state._tag === "Creating" && cell._tag === "Created2") {
    const message = { _tag: "Extended2", handshake: cell.handshake } as const
    return [{ ...state, _tag: "Relaying" }, [{ _tag: "Reply", message }]]
  }
  // §5.4: a reason is not passed on, since it could carry a signal along the circuit.
  if (cell._tag === "Destroy")
    return closed("the next hop destroyed the circuit", destroyPrevious(state.hop.circuitId, "DESTROYED"))
  // This includes an inbound RELAY_EARLY (§5.6).
  return violation(state, `the next hop sent an unexpected ${cell._tag} cell`)
}

const send = (state: Running, message: RelayMessage, rng: Rng): Next => {
  const sealed = HopLayer.sealAs("Relay", state.hop.layer, message, rng)
  // Only what a peer gave us to pass on can be too long.
  if (Either.isLeft(sealed)) return violation(state, sealed.left.message)
  const { body, digest } = sealed.right
  return [
    state,
    [{ _tag: "Backward", cell: { _tag: "Relay", circuitId: state.hop.circuitId, body }, tag: digest }],
  ]
}

/** One step. An event that the runtime should not have given closes the circuit with INTERNAL. */
export const step = (state: State, event: Event): Next => {
  if (state._tag === "Closed") return [state, none]
  switch (event._tag) {
    case "FromPrevious":
      return fromPrevious(state, event.cell)
    case "Send":
      return send(state, event.message, event.rng)
    case "Close":
      return close(state, event.reason, event.problem)
    case "FromNext":
      if ("nextId" in state) return fromNext(state, event.cell)
      break
    case "FromPartner":
      if (state._tag === "Joined") return relayBackward(state, event.body)
      break
    case "Join":
      if (state._tag === "RendezvousPoint") return [{ ...state, _tag: "Joined" }, none]
      break
    case "Connected":
      if (state._tag !== "Connecting") break
      return [
        { ...live(state), _tag: "Creating", nextId: event.nextId },
        [{ _tag: "Forward", cell: { _tag: "Create2", circuitId: event.nextId, ...state.request } }],
      ]
  }
  return close(state, "INTERNAL", `${event._tag} has no place in state ${state._tag}`)
}
