/** A running circuit at a relay. Cells pass through it without an Effect; only extending takes a fiber. */
import * as Effect from "effect/Effect"
import type { Answerer } from "../../protocol/handshake/Negotiation.ts"
import type { Transition } from "../../protocol/Machine.ts"
import * as RelayCircuit from "../../protocol/relay/RelayCircuit.ts"
import type { SendmeDigest } from "../../protocol/relay-crypto/RelayCipher.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { CellOf, CircuitCell } from "../../spec/Cell.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { DestroyReason } from "../../spec/Reason.ts"
import type { RelayMessage } from "../../spec/RelayMessage.ts"
import type { Channel, Slot } from "../channel/Channel.ts"
import * as Tunnel from "../circuit/Tunnel.ts"
import { CircuitError } from "../errors.ts"
import * as Signal from "../io/Signal.ts"
import type { World } from "../services/World.ts"
import type { Faults } from "./Faults.ts"
import * as Padding from "./Padding.ts"

/** How long the next hop has to answer CREATE2. Clients give up well before. */
const CREATE_TIMEOUT = 120_000

/** What the onion-service roles can do with a circuit. */
export interface RelayedCircuit {
  readonly hop: RelayCircuit.Hop
  readonly send: (message: RelayMessage) => void
  readonly close: (reason: DestroyReason, problem: string) => void
  /** Passes the cells that are not for this hop to `partner` from now on, and ends it when this one ends. */
  readonly join: (partner: RelayedCircuit) => void
  readonly fromPartner: (body: Uint8Array) => void
  /** Calls `listener` when the circuit ends. */
  readonly onClose: (listener: () => void) => void
}

/** What a circuit needs from its relay. */
export interface Host {
  readonly world: World
  readonly testing: boolean
  readonly faults: Faults
  readonly params: () => Params
  readonly answerer: () => Answerer
  /** A link to the next hop, or why there is none. */
  readonly connect: (target: LinkTarget) => Effect.Effect<Channel, DestroyReason>
  readonly fork: (effect: Effect.Effect<void>) => void
  readonly onRequest: (incoming: Tunnel.Incoming, hop: RelayCircuit.Hop) => void
  /** The conflux sets, while the relay takes legs. */
  readonly setFor: () => Tunnel.Options["setFor"]
  readonly onOnion: (circuit: RelayedCircuit, message: RelayCircuit.OnionMessage) => void
}

type Actions = ReadonlyArray<RelayCircuit.Action>

/** Answers a CREATE cell. Gives the circuit, unless the handshake was refused. */
export const accept = (
  host: Host,
  channel: Channel,
  create: CellOf<"Create" | "CreateFast" | "Create2">,
): RelayedCircuit | undefined => {
  const { faults, testing, world } = host
  const { rng, suite, trace } = world
  const { circuitId } = create
  const params = host.params()
  const answerer = host.answerer()
  const position = { own: answerer, previous: channel.peer, testing }
  const started = RelayCircuit.start(suite, answerer, position, create, rng(32))
  const moved = Signal.make()
  const listeners: Array<() => void> = []
  let state: RelayCircuit.State = { _tag: "Closed" }
  let next: Slot | undefined
  let partner: RelayedCircuit | undefined
  let tunnel: Tunnel.Tunnel | undefined
  let padding: Padding.Padding | undefined
  /** Counts EXTEND2s, so that a link that comes after a TRUNCATE is not taken for a later one's. */
  let extensions = 0
  /** Messages of our own that wait for the link. DATA is not counted: its window bounds it. */
  let queuedReplies = 0

  const close: RelayedCircuit["close"] = (reason, problem) => void step({ _tag: "Close", reason, problem })
  const overflow = (): void => close("RESOURCELIMIT", "too many cells wait for a link")
  const attachTo = (_tag: "FromPrevious" | "FromNext") => ({
    onCell: (cell: CircuitCell) => {
      step({ _tag, cell })
      if (faults.decrypted && _tag === "FromPrevious" && "body" in cell)
        faults.decrypted(Bytes.copy(cell.body))
    },
    onClose: () => close("CHANNEL_CLOSED", "a link was lost"),
  })
  const previous = channel.attach(circuitId, {
    ...attachTo("FromPrevious"),
    onDrain: () => tunnel?.resume(),
  })

  const transmit = (slot: Slot, cell: CircuitCell, isSealed: boolean, limit: number): void => {
    const originated = isSealed || !("body" in cell)
    if (!faults.cell) slot.send(cell)
    else
      faults
        .cell(cell, { direction: slot === previous ? "backward" : "forward", originated })
        .forEach(slot.send)
    if (!originated && slot.backlog() > limit) overflow()
  }

  const seal = (message: RelayMessage): SendmeDigest | undefined => {
    if (state._tag === "Closed") return undefined
    trace?.({ _tag: "Message", direction: "sent", circuitId, hop: undefined, message })
    queuedReplies = Math.min(queuedReplies, previous.backlog())
    if (message._tag !== "Data" && ++queuedReplies > params.circ_max_cell_queue_size) overflow()
    const [action] = step({ _tag: "Send", message, rng })
    return action?._tag === "Backward" ? action.tag : undefined
  }
  const send = (message: RelayMessage): SendmeDigest | undefined => {
    if (!faults.message) return seal(message)
    const [digest] = faults.message(message).map(seal)
    // The tunnel takes the lack of a digest for the circuit's end, so a dropped message needs one too.
    return state._tag === "Closed" ? undefined : (digest ?? Bytes.empty)
  }

  const openTunnel = (hop: RelayCircuit.Hop): Tunnel.Tunnel =>
    Tunnel.make(
      world,
      {
        circuitId,
        maxData: hop.layer.format.maxData,
        send,
        violation: (problem) => close("PROTOCOL", problem),
        close: (reason) => close(reason, "its conflux set cannot go on"),
        backlog: previous.backlog,
        isBlocked: previous.isBlocked,
      },
      {
        params,
        destination: "exit",
        sendmeIncrement: hop.sendmeIncrement,
        onRequest: (incoming) => host.onRequest(incoming, hop),
        // A leg of one hop would make the exit a one-hop proxy for its set.
        setFor: hop.isFirst ? undefined : host.setFor(),
      },
    )

  const extend = (target: LinkTarget, attempt: number): Effect.Effect<void> => {
    const isAt = (_tag: RelayCircuit.State["_tag"]): boolean => attempt === extensions && state._tag === _tag
    return Effect.gen(function* () {
      const link = yield* host.connect(target)
      if (!isAt("Connecting")) return
      next = link.allocate(attachTo("FromNext"))
      if (!next) return yield* Effect.fail<DestroyReason>("CHANNEL_CLOSED")
      step({ _tag: "Connected", nextId: next.circuitId })
      yield* Effect.timeoutFail(
        moved.until(() => (isAt("Creating") ? undefined : Effect.void)),
        { duration: CREATE_TIMEOUT, onTimeout: (): DestroyReason => "TIMEOUT" },
      )
    }).pipe(
      Effect.catchAll((reason) =>
        Effect.sync(() => {
          if (isAt("Connecting") || isAt("Creating")) close(reason, "the next hop could not be added")
        }),
      ),
    )
  }

  const detach = (): void => {
    next?.release()
    next = undefined
  }

  const end = (problem: string): void => {
    trace?.({ _tag: "State", machine: "circuit", id: String(circuitId), state: "Closed", detail: problem })
    previous.release()
    detach()
    tunnel?.close(new CircuitError({ reason: "destroyed", message: `The circuit ended: ${problem}.` }))
    partner?.close("DESTROYED", "the other half of the rendezvous ended")
    for (const listener of listeners) listener()
  }

  /** Takes on a transition and performs its actions. */
  const apply = ([after, actions]: Transition<RelayCircuit.State, RelayCircuit.Action>): Actions => {
    if (after._tag !== state._tag) {
      moved.notify()
      const detail = "nextId" in after ? String(after.nextId) : undefined
      if (after._tag !== "Closed")
        trace?.({ _tag: "State", machine: "circuit", id: String(circuitId), state: after._tag, detail })
    }
    state = after
    for (const action of actions) {
      switch (action._tag) {
        case "Forward":
          if (next) transmit(next, action.cell, false, params.circ_max_cell_queue_size_out)
          break
        case "Backward":
          if (action.cell._tag === "Relay") world.sent.cells++
          transmit(previous, action.cell, action.tag !== undefined, params.circ_max_cell_queue_size)
          break
        case "Across":
          partner?.fromPartner(action.body)
          break
        case "Recognized":
          trace?.({
            _tag: "Message",
            direction: "received",
            circuitId,
            hop: undefined,
            message: action.message,
          })
          break
        case "Deliver":
        case "Conflux":
          if (circuit) (tunnel ??= openTunnel(circuit.hop)).receive(action.message, action.tag)
          break
        case "Reply":
          send(action.message)
          break
        case "Connect":
          host.fork(extend(action.target, ++extensions))
          break
        case "Detach":
          detach()
          break
        case "Onion":
          if (circuit) host.onOnion(circuit, action.message)
          break
        case "Padding":
          padding ??= Padding.make(host, send, previous.backlog)
          break
        case "Closed":
          end(action.problem)
      }
      padding?.(action)
    }
    return actions
  }
  const step = (event: RelayCircuit.Event): Actions => apply(RelayCircuit.step(state, event))

  const circuit: RelayedCircuit | undefined =
    started[0]._tag === "Closed"
      ? undefined
      : {
          hop: started[0].hop,
          send,
          close,
          join: (other) => {
            partner = other
            if (state._tag !== "Joined") step({ _tag: "Join" })
          },
          fromPartner: (body) => void step({ _tag: "FromPartner", body }),
          onClose: (listener) => (state._tag === "Closed" ? listener() : void listeners.push(listener)),
        }
  apply(started)
  return circuit
}
