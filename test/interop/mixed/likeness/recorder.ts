/** Writes down all that our relays see of clients, and follows each circuit from relay to relay. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as NtorV3 from "../../../../src/protocol/handshake/NtorV3.ts"
import { cellFormat, cellLength } from "../../../../src/protocol/link/Framing.ts"
import { nodeSuite } from "../../../../src/runtime/node/crypto/NodeSuite.ts"
import type { TraceEvent } from "../../../../src/runtime/services/Trace.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import type { Cell, CellOf } from "../../../../src/spec/Cell.ts"
import { CircuitExtensions } from "../../../../src/spec/Handshake.ts"
import type { DestroyReason } from "../../../../src/spec/Reason.ts"
import { formatV1, originalFormat, type RelayMessage } from "../../../../src/spec/RelayMessage.ts"
import { keysOf } from "../../../support/relay-bench.ts"
import type { MixedNetwork } from "../network.ts"

/** A cell as it came from the client, with its bytes. */
export interface LinkCell {
  readonly cell: Cell
  readonly bytes: Uint8Array
}

/** A RELAY or RELAY_EARLY cell of the client's. One that no relay opened went to an onion service. */
export interface RelayCell {
  readonly isEarly: boolean
  /** How many relay cells the first hop had sent back when it read this one. */
  readonly answers: number
  opened?: Opened
}

export interface Opened {
  readonly hop: number
  readonly message: RelayMessage
  /** The cell up to the message's end, and after it. */
  readonly length: number
  readonly padding: Uint8Array
}

export interface Hop {
  readonly create: CellOf<"CreateFast" | "Create2">
  /** What the client said inside ntor-v3. */
  readonly extensions: Uint8Array | undefined
}

export interface Circuit {
  readonly id: number
  readonly link: Array<LinkCell>
  readonly hops: Array<Hop>
  /** In the order in which the client sent them. */
  readonly cells: Array<RelayCell>
  /** Relay cells that went to the client. */
  answers: number
  /** The reason in the client's DESTROY, if it sent one. */
  destroyed?: DestroyReason
  /** Whether its first hop has forgotten it. */
  isOver?: boolean
}

export interface Recording {
  readonly links: ReadonlyArray<ReadonlyArray<LinkCell>>
  readonly circuits: ReadonlyArray<Circuit>
}

/** A circuit at one relay. */
interface Place {
  readonly circuit: Circuit
  readonly hop: number
  /** Cells on their way to this relay, and the one that it is handling. */
  readonly coming: Array<RelayCell>
  current?: { readonly cell: RelayCell; readonly body: Uint8Array }
  relay?: string
  readonly previous?: Place
}

const extensionsIn = (create: Hop["create"], nickname: string) => {
  if (create._tag === "CreateFast" || create.handshakeType !== "NTOR_V3") return undefined
  const { ed25519Identity, ntor } = keysOf(nickname)
  const own = { ed25519Identity: ed25519Identity.publicKey, ntorKeys: [ntor] }
  return Either.getOrThrow(NtorV3.open(nodeSuite, own, Bytes.fromUtf8("circuit extend"), create.handshake))
    .message
}

const formatOf = ({ extensions }: Hop) =>
  extensions &&
  Either.getOrThrow(CircuitExtensions.decode(extensions)).some(({ _tag }) => _tag === "SubprotocolRequest")
    ? formatV1
    : originalFormat

/** A copy of a message, which is otherwise a view of a buffer that is used again. */
const open = ({ circuit, current, hop }: Place): Opened => {
  const format = formatOf(circuit.hops[hop]!)
  const body = Bytes.copy(current!.body)
  const message = Either.getOrThrow(format.message.decode(body))
  const length = format.messageEnd(body, message)
  return { hop, message, length, padding: body.subarray(length) }
}

const isRelayCell = (cell: Cell) => cell._tag === "Relay" || cell._tag === "RelayEarly"

/** The start of VERSIONS. A link that was open before the recording began shows something else first. */
const OPENING = Uint8Array.of(0, 0, 7)

/**
 * Records until the Scope closes, and gives what there is so far. Links of relays are left out, and so is
 * each link with a circuit that `isOthers` claims.
 */
export const record = ({ ours }: MixedNetwork, isOthers: (circuitId: number) => boolean) =>
  Effect.gen(function* () {
    const links: Array<Array<LinkCell>> = []
    const circuits: Array<Circuit> = []
    /** By the circuit's id on the link towards the client. Ids are random, and so differ between links. */
    const places = new Map<number, Place>()
    const sockets = new Map<object, { readonly link: Array<LinkCell>; rest: Uint8Array } | undefined>()

    const fromClient = (link: Array<LinkCell>, cell: Cell, bytes: Uint8Array) => {
      if (!isRelayCell(cell)) link.push({ cell, bytes })
      if (cell._tag === "CreateFast" || cell._tag === "Create2") {
        const circuit = { id: cell.circuitId, link, hops: [], cells: [], answers: 0 }
        circuits.push(circuit)
        places.set(circuit.id, { circuit, hop: 0, coming: [] })
      }
      const place = "circuitId" in cell ? places.get(cell.circuitId) : undefined
      if (place && cell._tag === "Destroy") place.circuit.destroyed = cell.reason
      if (place && isRelayCell(cell)) {
        const sent = { isEarly: cell._tag === "RelayEarly", answers: place.circuit.answers }
        place.circuit.cells.push(sent)
        place.coming.push(sent)
      }
    }

    const onRead = (socket: object, bytes: Uint8Array | undefined) => {
      if (!bytes) return
      if (!sockets.has(socket)) {
        const isNew = Bytes.equal(bytes.subarray(0, OPENING.length), OPENING)
        sockets.set(socket, isNew ? { link: (links[links.length] = []), rest: Bytes.empty } : undefined)
      }
      const reading = sockets.get(socket)
      if (!reading) return
      reading.rest = Bytes.concat([reading.rest, bytes])
      for (;;) {
        const version = reading.link.length === 0 ? 3 : 5
        const length = cellLength(version, reading.rest, 0)
        if (length === undefined) return
        const raw = reading.rest.subarray(0, length)
        reading.rest = reading.rest.subarray(length)
        const cell = Either.getOrThrow(cellFormat(version).decode(raw))
        if (cell._tag === "Certs") {
          links.splice(links.indexOf(reading.link), 1)
          return void sockets.set(socket, undefined)
        }
        fromClient(reading.link, cell, raw)
      }
    }

    const onCell = (relay: string, { cell, direction }: Extract<TraceEvent, { _tag: "Cell" }>) => {
      const place = "circuitId" in cell ? places.get(cell.circuitId) : undefined
      if (!place) return
      const { circuit, hop } = place
      if (direction === "received" && (cell._tag === "CreateFast" || cell._tag === "Create2")) {
        place.relay = relay
        const create = { ...cell, handshake: Bytes.copy(cell.handshake) }
        circuit.hops.push({ create, extensions: extensionsIn(create, relay) })
      }
      if (direction === "sent" && isRelayCell(cell) && place.previous?.relay === relay)
        place.coming.push(place.previous.current!.cell)
      if (place.relay !== relay) return
      if (direction === "received" && isRelayCell(cell))
        place.current = { cell: place.coming.shift()!, body: cell.body }
      if (direction === "sent" && hop === 0 && isRelayCell(cell)) circuit.answers++
    }

    const onEvent = (relay: string, event: TraceEvent) => {
      if (event._tag === "Cell") return onCell(relay, event)
      const place = places.get(event._tag === "State" ? Number(event.id) : event.circuitId)
      if (!place) return
      if (event._tag === "Message") {
        if (event.direction === "received") place.current!.cell.opened = open(place)
      } else if (event.state === "Creating")
        places.set(Number(event.detail), {
          circuit: place.circuit,
          hop: place.hop + 1,
          coming: [],
          previous: place,
        })
      else if (event.state === "Closed" && place.hop === 0) place.circuit.isOver = true
    }

    for (const relay of ours) {
      yield* relay.tap((event) => onEvent(relay.nickname, event))
      yield* Effect.acquireRelease(
        Effect.sync(() => relay.readers.add(onRead)),
        () => Effect.sync(() => relay.readers.delete(onRead)),
      )
    }

    return (): Recording => {
      const others = new Set(circuits.filter(({ id }) => isOthers(id)).map(({ link }) => link))
      return {
        links: links.filter((link) => !others.has(link)),
        circuits: circuits.filter(({ link }) => !others.has(link)),
      }
    }
  })
