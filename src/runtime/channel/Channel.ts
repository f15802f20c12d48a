/** A running link: one fiber reads and feeds the link machine, one runs its `Scheduler`. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { identity } from "effect/Function"
import type * as Scope from "effect/Scope"
import { lengthOf } from "../../protocol/link/CircuitMux.ts"
import { cellFormat } from "../../protocol/link/Framing.ts"
import * as Link from "../../protocol/link/Link.ts"
import type { Established, RelaySide, Setup } from "../../protocol/link/LinkHandshake.ts"
import * as Rng from "../../protocol/Rng.ts"
import type { Endpoint } from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Cell, CellOf, CircuitCell } from "../../spec/Cell.ts"
import * as Params from "../../spec/document/Params.ts"
import { LinkError, type TorError } from "../errors.ts"
import type { TlsSocket } from "../Network.ts"
import * as Signal from "../Signal.ts"
import type { World } from "../World.ts"
import * as Scheduler from "./Scheduler.ts"
import * as Watchdog from "./Watchdog.ts"

/** Unsent cells, 64 MiB of them, at which the peer is taken to have stopped reading. Honest use stays far below. */
const MAX_QUEUED = 131_072

/** How long a closing link waits for the socket to take its last cells. */
const LINGER = 1000

/** tor-spec §5.1.1. */
const CIRCUIT_ID_TRIES = 64

/** Where a cell is encoded on its way to the scheduler. */
const SCRATCH = new Uint8Array(514)

/** A circuit's view of what comes in. */
export interface Receiver {
  readonly onCell: (cell: CircuitCell) => void
  /** If given, it takes the RELAY cells instead, as many as came in a row. Gives whether it kept no view of them. */
  readonly onRun?: (cells: ReadonlyArray<CellOf<"Relay">>) => boolean
  /** The circuit's `Slot` is no longer blocked. */
  readonly onDrain?: () => void
  readonly onClose: (error: LinkError) => void
}

/** A circuit id on this link. */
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
  /** The peer will not learn that the link has closed, and so goes on counting it for a while. */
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
  /** Shows each incoming cell before it is acted on, until the returned function is called. */
  readonly observe: (observer: (cell: Cell) => void) => () => void
  readonly activity: Readonly<Watchdog.Activity>
  /** What an answer took in the link handshake, in ms. */
  readonly roundTrip: number
  /** About how long a cell waits in the socket, in ms. It is 0 unless the line is backed up. */
  readonly sendDelay: () => number
  readonly watch: Watchdog.Watchdog["run"]
  readonly pace: Pace | undefined
  /** Why the link has closed, if it has. */
  readonly failure: () => LinkError | undefined
  readonly closed: Effect.Effect<LinkError>
  /** Ends every circuit on the link. The socket goes when the Scope closes. */
  readonly close: (error: LinkError) => void
}

/** Our side of a link. */
export type Side = (
  | Pick<Extract<Setup, { readonly role: "initiator" }>, "role" | "expected" | "relay">
  | { readonly role: "responder"; readonly relay: RelaySide }
) & {
  readonly versions?: Setup["versions"]
  readonly params?: (() => Params.Params) | undefined
  readonly pace?: Pace | undefined
  /** A relay's. A link without it is a client's, and closes if the peer tries to create a circuit. */
  readonly onCreate?:
    ((channel: Channel, cell: CellOf<"Create" | "CreateFast" | "Create2">) => void) | undefined
}

const lost = (cause?: unknown): LinkError =>
  new LinkError({ reason: "lost", message: "The link to a relay was lost.", cause })

/** Runs the handshake, and gives the machine with whatever it did after opening. */
const handshake = (world: World, socket: TlsSocket, side: Side) =>
  Effect.gen(function* () {
    const setup = {
      ...side,
      suite: world.suite,
      tls: socket,
      peerAddress: socket.remote?.address,
      random: world.rng(32),
    }
    let [state, actions] = Link.start(setup)
    for (let roundTrip = 0; ;) {
      for (const [index, action] of actions.entries()) {
        if (action._tag === "Transmit") yield* socket.write(action.bytes)
        if (action._tag === "Opened")
          return { state, roundTrip, link: action.link, later: actions.slice(index + 1) }
        if (action._tag === "Close") {
          const { clockOffset, message } = action.problem
          return yield* new LinkError({
            reason: "handshake",
            message: `The link handshake failed: ${message}.`,
            clockOffset,
          })
        }
      }
      const asked = world.monotonic()
      const bytes = yield* socket.read
      roundTrip = Math.max(roundTrip, world.monotonic() - asked)
      if (!bytes) return yield* lost()
      ;[state, actions] = Link.step(state, { bytes, now: world.now() })
    }
  }).pipe(Effect.catchTag("SocketError", lost))

/** The RELAY cells of one circuit that follow one another from `start`. */
const runAt = (cells: ReadonlyArray<Cell>, start: number): ReadonlyArray<CellOf<"Relay">> => {
  const run: Array<CellOf<"Relay">> = []
  for (let at = start; at < cells.length; at++) {
    const cell = cells[at]!
    if (cell._tag !== "Relay" || cell.circuitId !== (run[0] ?? cell).circuitId) break
    run.push(cell)
  }
  return run
}

/** Which half of the ids is ours (tor-spec §5.1.1). */
const takesHighIds = (side: Side, { peer, version }: Established): boolean =>
  version >= 4 || !side.relay || !peer
    ? side.role === "initiator"
    : side.relay.credentials.own.rsaKey.n > peer.rsaKey.n

/** Opens a link on a TLS socket. The caller sets the deadline. */
export const open = (
  world: World,
  socket: TlsSocket,
  side: Side,
): Effect.Effect<Channel, LinkError, Scope.Scope> =>
  Effect.gen(function* () {
    const opened = yield* handshake(world, socket, side)
    const { link, roundTrip } = opened
    const { trace } = world
    const format = cellFormat(link.version)
    const peer = link.peer && Bytes.toHex(link.peer.rsaIdentity)
    const half = link.version < 4 ? 2 ** 15 : 2 ** 31
    const highIds = takesHighIds(side, link)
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
    /** Whether anything may hold a view of the bytes of this read. */
    let kept = false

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
      if (failure) return
      trace?.({ _tag: "Cell", direction: "sent", peer, cell })
      const bytes = Either.getOrThrowWith(format.encodeInto(SCRATCH.fill(0), cell), identity)
      // Any other DESTROY follows its circuit's last cells.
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
        for (let tries = 0; tries < CIRCUIT_ID_TRIES && !failure; tries++) {
          const circuitId = Rng.between(world.rng, 1, half - 1) + (highIds ? half : 0)
          if (!receivers.has(circuitId)) return attach(circuitId, receiver)
        }
        return undefined
      },
      attach,
      send: (cell) => send(cell),
      observe: (observer) => (observers.add(observer), () => void observers.delete(observer)),
      activity,
      roundTrip,
      sendDelay: scheduler.delay,
      watch,
      pace: side.pace,
      failure: () => failure,
      closed: ended.until(() => failure && Effect.succeed(failure)),
      close,
    }

    const onCreate = (cell: CellOf<"Create" | "CreateFast" | "Create2">): void => {
      if (!side.onCreate) return violation("a relay tried to create a circuit to a client")
      // A client on version 3 may take any id; tor-spec §5.3 drops a CREATE for one in use.
      const anyId = link.version < 4 && !link.peer
      if (!anyId && cell.circuitId >= half === highIds)
        send({ _tag: "Destroy", circuitId: cell.circuitId, reason: "PROTOCOL" })
      else if (!receivers.has(cell.circuitId)) side.onCreate(channel, cell)
    }

    const show = (cell: Cell): void => {
      trace?.({ _tag: "Cell", direction: "received", peer, cell })
      if (observers.size > 0) for (const observer of observers) observer(cell)
    }

    const onCell = (cell: Cell): void => {
      kept = true
      show(cell)
      if (cell._tag === "Create" || cell._tag === "CreateFast" || cell._tag === "Create2")
        return onCreate(cell)
      // Padding, a repeated VERSIONS and unknown commands are dropped (tor-spec §3, §4.1).
      if (!("circuitId" in cell) || cell._tag === "Unknown" || cell._tag === "UnknownVariable") return
      const receiver = receivers.get(cell.circuitId)
      if (receiver && cell._tag === "Destroy") scheduler.clear(queues.get(receiver)!)
      receiver?.onCell(cell)
    }

    const deliver = (cells: ReadonlyArray<Cell>): void => {
      for (let at = 0; at < cells.length && !failure;) {
        const run = runAt(cells, at)
        const onRun = run[0] && receivers.get(run[0].circuitId)?.onRun
        if (onRun) {
          if (trace || observers.size > 0) {
            kept = true
            run.forEach(show)
          }
          if (!onRun(run)) kept = true
          at += run.length
        } else for (const end = at + Math.max(1, run.length); at < end && !failure; at++) onCell(cells[at]!)
      }
    }

    const perform = (actions: ReadonlyArray<Link.Action>): void => {
      for (const action of actions) {
        if (action._tag === "Close") violation(action.problem.message)
        else if (action._tag === "Deliver") deliver(action.cells)
      }
    }

    const readLoop: Effect.Effect<void, unknown> = Effect.flatMap(socket.read, (bytes) => {
      if (!bytes || failure) return Effect.void
      activity.bytesReceived += bytes.length
      heard()
      const [next, actions] = Link.step(state, { bytes, now: (activity.lastReceived = world.now()) })
      state = next
      kept = false
      perform(actions)
      // Fresh memory for all of a download would keep the collector busy.
      if (!kept) socket.recycle?.(bytes)
      return readLoop
    })

    const run = (loop: Effect.Effect<void, unknown>) =>
      loop.pipe(
        Effect.tapDefect(Effect.logError),
        Effect.ensuring(Effect.sync(() => close(lost()))),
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
      close(lost())
      return Effect.ignore(Effect.timeout(Effect.interruptible(last), LINGER))
    })
    return channel
  })
