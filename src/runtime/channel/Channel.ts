/**
 * A running link, which C tor calls a channel. One fiber reads the socket and feeds the link machine, and
 * another runs the `Scheduler`, which writes.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { identity } from "effect/Function"
import type * as Scope from "effect/Scope"
import * as CircuitIds from "../../protocol/channel/CircuitIds.ts"
import { lengthOf } from "../../protocol/link/CircuitMux.ts"
import { CELL_LENGTH, cellFormat } from "../../protocol/link/Framing.ts"
import * as Link from "../../protocol/link/Link.ts"
import type { Established } from "../../protocol/link/LinkHandshake.ts"
import type { Endpoint } from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Cell, CellOf, CircuitCell } from "../../spec/Cell.ts"
import * as Params from "../../spec/document/Params.ts"
import { LinkError, type TorError } from "../errors.ts"
import * as Signal from "../io/Signal.ts"
import type { TlsSocket } from "../services/Network.ts"
import type { World } from "../services/World.ts"
import * as FastPath from "./FastPath.ts"
import * as Handshake from "./Handshake.ts"
import * as Scheduler from "./Scheduler.ts"
import * as Watchdog from "./Watchdog.ts"

/** Unsent cells, 64 MiB of them, at which the peer is taken to have stopped reading. Honest use stays far below. */
const MAX_QUEUED = 131_072

/** How long a closing link waits for the socket to take its last cells. */
const LINGER = 1000

/** How a circuit takes what comes in for its CircID. */
export interface Receiver {
  readonly onCell: (cell: CircuitCell) => void
  /** How it takes RELAY cells on the fast path, if it does now. */
  readonly batch?: () => FastPath.OnBatch | undefined
  /** The circuit's `Slot` is no longer blocked. */
  readonly onDrain?: () => void
  readonly onClose: (error: LinkError) => void
}

/** One CircID on this link, and the means to send on it. */
export interface Slot {
  readonly circuitId: number
  readonly send: (cell: CircuitCell) => void
  /** This circuit's cells that wait because the socket is full. */
  readonly backlog: () => number
  /** Whether so many wait that the circuit's streams should make no more, until `onDrain`. */
  readonly isBlocked: () => boolean
  /** Frees the id. Later cells for it are dropped (tor-spec §5.5.1). */
  readonly release: () => void
}

/** When a client's link may send a CREATE. */
export interface Pace {
  /** Runs `create` in its turn. */
  readonly create: <A, R>(
    params: Params.Params,
    create: Effect.Effect<A, TorError, R>,
  ) => Effect.Effect<A, TorError, R>
  /** Keeps the link counted for a while after it closes, since the peer will not learn of that at once. */
  readonly linger: () => void
}

/** An open, verified link. */
export interface Channel extends Established, Omit<Watchdog.Watchdog, "heard" | "run"> {
  /** The peer's fingerprint, unless it is a client. */
  readonly fingerprint: string | undefined
  readonly remote: Endpoint | undefined
  /** Takes a free circuit id; `undefined` if there is none, or the link has closed. */
  readonly allocate: (receiver: Receiver) => Slot | undefined
  /** Takes the id of a circuit that the peer is creating. */
  readonly attach: (circuitId: number, receiver: Receiver) => Slot
  /** Sends a cell of no circuit, or of one that holds no slot. */
  readonly send: (cell: Cell) => void
  /** Shows each incoming cell before it is acted on, until the returned function is called. To keep one, copy it. */
  readonly observe: (observer: (cell: Cell) => void) => () => void
  /** The peer's last PADDING_NEGOTIATE. It comes right behind NETINFO, before anyone can observe. */
  readonly paddingRequest: () => CellOf<"PaddingNegotiate"> | undefined
  readonly activity: Readonly<Watchdog.Activity>
  /** The round-trip time in the link handshake, in ms. */
  readonly roundTrip: number
  /** About how long a cell waits in the socket, in ms. It is 0 unless the line is backed up. */
  readonly sendDelay: () => number
  readonly watch: Watchdog.Watchdog["run"]
  readonly pace: Pace | undefined
  /** Why the link has closed, if it has. */
  readonly failure: () => LinkError | undefined
  readonly closed: Effect.Effect<LinkError>
  /** Sends no DESTROY from now on. A client that closes ends its circuits with the link, as C tor does. */
  readonly leave: () => void
  /** Ends every circuit on the link. The socket goes when the Scope closes. */
  readonly close: (error: LinkError) => void
}

/** Our side of a link. */
export type Side = Handshake.Role & {
  readonly params?: (() => Params.Params) | undefined
  readonly pace?: Pace | undefined
  /** How a relay takes a CREATE. A link without it is a client's. */
  readonly onCreate?: ((channel: Channel, cell: CircuitIds.Create) => void) | undefined
}

/** Opens a link on a TLS socket. The caller sets the deadline. */
export const open = (
  world: World,
  socket: TlsSocket,
  side: Side,
): Effect.Effect<Channel, LinkError, Scope.Scope> =>
  Effect.gen(function* () {
    const opened = yield* Handshake.run(world, socket, side)
    const { link, roundTrip } = opened
    const { trace } = world
    const format = cellFormat(link.version)
    const peer = link.peer && Bytes.toHex(link.peer.rsaIdentity)
    const modulus = side.relay?.credentials.own.rsaKey.n
    const idRules = CircuitIds.rulesFor({ role: side.role, modulus, takesCircuits: !!side.onCreate }, link)
    /** Where a cell is encoded on its way to the scheduler. */
    const scratch = new Uint8Array(CELL_LENGTH)
    const receivers = new Map<number, Receiver>()
    const queues = new WeakMap<Receiver, Scheduler.CircuitQueue>()
    const observers = new Set<(cell: Cell) => void>()
    const ended = Signal.make()
    const started = world.now()
    const activity = {
      circuits: 0,
      idleSince: started,
      lastReceived: started,
      lastSent: started,
      bytesReceived: 0,
      bytesSent: 0,
    }
    const scheduler = Scheduler.make(world, socket, {
      roundTrip,
      halflife: () => (side.params?.() ?? Params.defaults).CircuitPriorityHalflifeMsec,
      onWrite: (length) => {
        activity.bytesSent += length
        activity.lastSent = world.now()
      },
    })
    const { heard, run: watch, ...liveness } = Watchdog.make(world, socket, activity)
    let state = opened.state
    let failure: LinkError | undefined
    let isLeaving = false
    let paddingRequest: CellOf<"PaddingNegotiate"> | undefined

    const close = (error: LinkError): void => {
      if (failure) return
      failure = error
      scheduler.rest()
      trace?.({
        _tag: "State",
        machine: "link",
        id: peer ?? "client",
        state: "Closed",
        detail: error.message,
      })
      for (const receiver of [...receivers.values()]) receiver.onClose(error)
      receivers.clear()
      ended.notify()
    }
    const violation = (problem: string): void =>
      close(new LinkError({ reason: "protocol", message: `A link was closed: ${problem}.` }))

    const send = (cell: Cell, queue?: Scheduler.CircuitQueue): void => {
      if (failure || (isLeaving && cell._tag === "Destroy")) return
      trace?.({ _tag: "Cell", direction: "sent", peer, cell })
      const bytes = Either.getOrThrowWith(format.encodeInto(scratch.fill(0), cell), identity)
      // Any other DESTROY is sent after its circuit's queued cells.
      if (queue && cell._tag === "Destroy" && cell.reason === "RESOURCELIMIT") scheduler.clear(queue)
      scheduler.send(bytes, queue, cell._tag !== "Relay" && cell._tag !== "RelayEarly")
      if (scheduler.length() > MAX_QUEUED) violation("the peer has stopped reading")
    }

    const attach = (circuitId: number, receiver: Receiver): Slot => {
      const queue = Scheduler.circuitQueue(receiver.onDrain)
      queues.set(receiver, queue)
      activity.circuits = receivers.set(circuitId, receiver).size
      return {
        circuitId,
        send: (cell) => send(cell, queue),
        backlog: () => lengthOf(queue),
        isBlocked: () => Scheduler.isBlocked(queue),
        release: () => {
          if (receivers.get(circuitId) === receiver) receivers.delete(circuitId)
          activity.circuits = receivers.size
          activity.idleSince = world.now()
        },
      }
    }

    const channel: Channel = {
      ...link,
      ...liveness,
      fingerprint: peer,
      remote: socket.remote,
      allocate: (receiver) => {
        const circuitId = failure ? undefined : CircuitIds.choose(idRules, receivers, world.rng)
        return circuitId === undefined ? undefined : attach(circuitId, receiver)
      },
      attach,
      send: (cell) => send(cell),
      observe: (observer) => (observers.add(observer), () => void observers.delete(observer)),
      paddingRequest: () => paddingRequest,
      activity,
      roundTrip,
      sendDelay: scheduler.delay,
      watch,
      pace: side.pace,
      failure: () => failure,
      closed: ended.until(() => failure && Effect.succeed(failure)),
      leave: () => void (isLeaving = true),
      close,
    }

    const show = (cell: Cell): void => {
      trace?.({ _tag: "Cell", direction: "received", peer, cell })
      for (const observer of observers) observer(cell)
    }

    const onCell = (cell: Cell): void => {
      if (trace || observers.size > 0) show(cell)
      if (cell._tag === "PaddingNegotiate") paddingRequest = cell
      const action = CircuitIds.route(idRules, receivers, cell)
      switch (action._tag) {
        case "Deliver": {
          const receiver = receivers.get(action.cell.circuitId)!
          if (cell._tag === "Destroy") scheduler.clear(queues.get(receiver)!)
          return receiver.onCell(action.cell)
        }
        case "Create":
          return side.onCreate!(channel, action.cell)
        case "Transmit":
          return send(action.cell)
        case "Violation":
          return violation(action.problem)
      }
    }

    const paths: FastPath.Paths = {
      onCell,
      isClosed: () => failure !== undefined,
      batchFor: (circuitId) => {
        const onBatch = receivers.get(circuitId)?.batch?.()
        return onBatch && (trace || observers.size > 0)
          ? (cells) => (cells.forEach(show), onBatch(cells))
          : onBatch
      },
    }

    /** `read` is the memory that the cells are views of. */
    const perform = (actions: ReadonlyArray<Link.Action>, read?: Uint8Array): void => {
      for (const action of actions) {
        if (action._tag === "Close") violation(action.problem.message)
        else if (action._tag === "Deliver" && FastPath.deliver(action.cells, paths) && read)
          socket.recycle?.(read)
      }
    }

    const readLoop: Effect.Effect<void, unknown> = Effect.flatMap(socket.read, (bytes) => {
      if (!bytes || failure) return Effect.void
      activity.bytesReceived += bytes.length
      heard()
      const [next, actions] = Link.step(state, { bytes, now: (activity.lastReceived = world.now()) })
      state = next
      perform(actions, bytes)
      return readLoop
    })

    const run = (loop: Effect.Effect<void, unknown>) =>
      loop.pipe(
        Effect.tapDefect(Effect.logError),
        Effect.ensuring(Effect.sync(() => close(Handshake.lost()))),
        Effect.ignore,
        Effect.interruptible,
        Effect.forkScoped,
      )
    trace?.({ _tag: "State", machine: "link", id: peer ?? "client", state: "Open" })
    yield* run(scheduler.run)
    yield* run(Effect.suspend(() => (perform(opened.later), readLoop)))
    yield* Effect.addFinalizer(() => {
      // The last DATA, END and DESTROY cells should still go out.
      const last = failure ? Effect.void : Effect.zipRight(socket.write(scheduler.rest()), socket.end)
      close(Handshake.lost())
      return Effect.ignore(Effect.timeout(Effect.interruptible(last), LINGER))
    })
    return channel
  })
