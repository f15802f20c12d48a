/** Reduces a recording to facts that depend on neither timing nor chance. Each is a list of what was seen. */
import * as Either from "effect/Either"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { Cell } from "../../../../src/spec/Cell.ts"
import { Introduce, IntroducePayload } from "../../../../src/spec/onion/Messages.ts"
import type { RelayMessage } from "../../../../src/spec/RelayMessage.ts"
import type { Circuit, Hop, LinkCell, Opened, Recording } from "./recorder.ts"
import type { Heard } from "./service.ts"
import { EARLY } from "./visit.ts"

export type Facts = Record<string, ReadonlyArray<unknown>>

const distinct = (values: ReadonlyArray<unknown>) => [...new Set(values)].sort()

const openedOn = ({ cells }: Circuit) => cells.flatMap(({ opened }) => opened ?? [])
const messagesOn = (circuit: Circuit) => openedOn(circuit).map(({ message }) => message)

export const carries = (tag: RelayMessage["_tag"]) => (circuit: Circuit) =>
  messagesOn(circuit).some(({ _tag }) => _tag === tag)

/** Fields that chance decides, or the network's addresses. */
const CHANCE = ["streamId", "address", "port"]

/** A value with only the lengths of its byte strings. */
const shape = (value: unknown): string => {
  if (value instanceof Uint8Array) return `${value.length} bytes`
  if (Array.isArray(value)) return `[${value.map(shape).join(", ")}]`
  if (typeof value !== "object" || value === null) return String(value)
  const { _tag = "", ...fields } = value as Record<string, unknown>
  const shown = Object.entries(fields)
    .filter(([name, field]) => field !== undefined && !CHANCE.includes(name))
    .map(([name, field]) => `${name}: ${name === "rate" ? (field ? "some" : "none") : shape(field)}`)
  return shown.length > 0 ? `${_tag}(${shown.join(", ")})` : String(_tag)
}

/** With the length, since decoding passes over bytes after the last field. */
const told = ({ hop, length, message }: Opened) => `hop ${hop + 1}: ${shape(message)} up to byte ${length}`

const handshake = ({ create, extensions }: Hop) =>
  create._tag === "CreateFast"
    ? "CREATE_FAST"
    : `${create.handshakeType} of ${create.handshake.length} bytes ${Bytes.toHex(extensions ?? Bytes.empty)}`.trim()

/** A circuit's handshakes, and its messages up to the first with this tag. */
const opening = (circuit: Circuit, last: RelayMessage["_tag"]) => {
  const opened = openedOn(circuit)
  const count = opened.findIndex(({ message }) => message._tag === last) + 1
  return [...circuit.hops.map(handshake), ...opened.slice(0, count || undefined).map(told)]
}

const withoutZeros = (bytes: Uint8Array) => Bytes.toHex(bytes).replace(/(00)+$/, "")

const linkFacts = ({ circuits, links }: Recording): Facts => {
  const opened = links.filter((link) => link.length >= 2)
  const later = opened.flatMap((link) => link.slice(2))
  const isPlain = ({ bytes, cell }: LinkCell) => Bytes.equal(bytes, Either.getOrThrow(Cell.encode(cell)))
  return {
    VERSIONS: distinct(opened.map(([versions]) => Bytes.toHex(versions!.bytes))),
    NETINFO: distinct(opened.map(([, netinfo]) => withoutZeros(netinfo!.bytes))),
    "later cells of the link itself, but for PADDING": distinct(
      later
        .filter(({ cell }) => !("circuitId" in cell) && cell._tag !== "Padding")
        .map(({ cell }) => shape(cell)),
    ),
    "the rest of a link's cell is zeros": distinct(later.map(isPlain)),
    "a circuit id's top bit": distinct(circuits.map(({ id }) => id >>> 31)),
  }
}

/** Each directory request on a circuit, and whether it left before BEGIN_DIR could have been answered. */
const requestsOn = (circuit: Circuit) =>
  circuit.cells.flatMap(({ answers, opened }) => {
    if (opened?.message._tag !== "BeginDir") return []
    const { streamId } = opened.message
    const data = circuit.cells.flatMap((cell) => {
      const message = cell.opened?.message
      return message?._tag === "Data" && message.streamId === streamId ? [{ ...cell, ...message }] : []
    })
    const text = data.map((cell) => Bytes.toLatin1(cell.data)).join("")
    return [{ circuit, text, isOptimistic: data[0]?.answers === answers }]
  })

/** Each kind of request, by a part of its path. */
const DOCUMENTS = {
  "the consensus": "/status-vote/",
  certificates: "/keys/",
  microdescriptors: "/micro/",
  "an onion descriptor": "/hs/",
}

const firstRequest = ({ circuits }: Recording, document: keyof typeof DOCUMENTS) =>
  circuits.flatMap(requestsOn).find(({ text }) => text.includes(DOCUMENTS[document]))!

const isSorted = (digests: string) =>
  digests
    .split("-")
    .map((digest) => Buffer.from(digest, "base64"))
    .every((digest, at, all) => at === 0 || all[at - 1]!.compare(digest) < 0)

const linesOf = (request: string) =>
  request
    .replace(/(?<=^Host: .*:)\d+/m, "PORT")
    .replace(/(?<=\/hs\/3\/)\S{43} /, "KEY ")
    .replace(/(?<=\/micro\/d\/)[^.]+/, (digests) => (isSorted(digests) ? "SORTED" : digests))
    .split("\r\n")

const directoryFacts = (recording: Recording): Facts => ({
  ...Object.fromEntries(
    (Object.keys(DOCUMENTS) as Array<keyof typeof DOCUMENTS>).map((document) => {
      const { circuit, text } = firstRequest(recording, document)
      return [`the request for ${document}`, [...opening(circuit, "BeginDir"), ...linesOf(text)]]
    }),
  ),
  "a directory request can come with its BEGIN_DIR": [
    recording.circuits.flatMap(requestsOn).some(({ isOptimistic }) => isOptimistic),
  ],
})

/** How each stream's id follows from the one before. */
const steps = (messages: ReadonlyArray<RelayMessage>) => {
  const ids = messages.flatMap((it) => (it._tag === "Begin" || it._tag === "BeginDir" ? [it.streamId] : []))
  return ids.slice(1).map((id, at) => (id - ids[at]! + 65_535) % 65_535)
}

/** What is said on streams. How many cells of DATA there are, and which leg takes them, is chance. */
const streamFacts = (to: string, messages: ReadonlyArray<RelayMessage>): Facts => {
  const data = messages.flatMap((message) => (message._tag === "Data" ? [message.data] : []))
  // A stream that is cut off in a download may end either way, as the program's socket has it.
  const cutOff = messages.find((message) => message._tag === "Xoff")?.streamId
  const others = messages
    .filter((it) => it._tag === "CircuitSendme" || ("streamId" in it && it._tag !== "Data"))
    .filter((it) => it._tag !== "End" || it.streamId !== cutOff)
  return {
    [`messages to ${to}`]: distinct(others.map(shape)),
    [`the longest DATA to ${to}`]: [Math.max(...data.map(({ length }) => length))],
    [`a program's early bytes go to ${to} before CONNECTED`]: [data.some((it) => Bytes.equal(it, EARLY))],
  }
}

const earlyCells = ({ cells }: Circuit) =>
  cells
    .map(({ isEarly }) => (isEarly ? "E" : "R"))
    .join("")
    .replace(/^E{7,8}R+$|^E{1,8}$/, "the first seven or eight")

const cellFacts = ({ circuits }: Recording): Facts => {
  const opened = circuits.flatMap(openedOn)
  const paddings = opened.map(({ padding }) => padding).filter(({ length }) => length >= 32)
  const firstIds = circuits.flatMap(
    (it) => messagesOn(it).find((message) => "streamId" in message)?.streamId ?? [],
  )
  return {
    "RELAY_EARLY cells": distinct(circuits.filter(({ hops }) => hops.length > 1).map(earlyCells)),
    "RELAY_EARLY cells to a directory": distinct(
      circuits
        .filter(carries("BeginDir"))
        .flatMap(({ cells, hops }) => (hops.length > 1 ? [] : cells.map(({ isEarly }) => isEarly))),
    ),
    "zeros before a cell's random padding": [
      Math.min(...paddings.map((padding) => padding.findIndex((byte) => byte !== 0))),
    ],
    "circuits differ in their first stream id": [new Set(firstIds).size > 1],
    "reasons in DESTROY, but for NONE": distinct(
      circuits.flatMap(({ destroyed }) =>
        destroyed === undefined || destroyed === "NONE" ? [] : [destroyed],
      ),
    ),
  }
}

const onionFacts = ({ circuits }: Recording, { introductions, messages }: Heard): Facts => {
  const introduction = circuits.findLast(carries("Introduce1"))!
  const introduce1 = messagesOn(introduction).find((message) => message._tag === "Introduce1")!
  const plaintext = introductions.at(-1)!
  const payload = Either.getOrThrow(IntroducePayload.decode(plaintext))
  const padding = plaintext.subarray(Either.getOrThrow(IntroducePayload.encode(payload)).length)
  return {
    "an introduction circuit": opening(introduction, "PaddingNegotiate"),
    "a rendezvous circuit": opening(rendezvousOf(circuits), "PaddingNegotiate"),
    INTRODUCE1: [shape(Either.getOrThrow(Introduce.decode(introduce1.body)))],
    "what the service reads in it": [shape(payload), Bytes.toHex(padding)],
    ...streamFacts("the service", messages),
  }
}

/** The one that a service came to. */
const rendezvousOf = (circuits: ReadonlyArray<Circuit>) =>
  circuits.filter(carries("EstablishRendezvous")).sort((a, b) => b.cells.length - a.cells.length)[0]!

/** Whether a circuit is a leg of a conflux set that is ready. */
export const isLinked = carries("ConfluxLinkedAck")

/** Whether a circuit is whole but leads to no exit, which would have been asked for congestion control. */
export const isInternal = (circuit: Circuit) =>
  circuit.hops.length === 3 && circuit.hops.every(({ extensions }) => extensions?.length === 1)

/** Before the first request. */
export const factsAhead = ({ circuits }: Recording): Facts => ({
  "conflux sets are built ahead": [circuits.some(isLinked)],
  "onion circuits are built ahead": [circuits.some(isInternal)],
})

/** Once the client has ended. */
export const factsOf = (recording: Recording, heard: Heard): Facts => {
  const { circuits } = recording
  const used = {
    consensus: firstRequest(recording, "the consensus").circuit,
    HSDir: firstRequest(recording, "an onion descriptor").circuit,
    exit: circuits.find(carries("Begin"))!,
    rendezvous: rendezvousOf(circuits),
  }
  return {
    ...linkFacts(recording),
    ...cellFacts(recording),
    ...directoryFacts(recording),
    "an exit circuit": opening(used.exit, "ConfluxLinkedAck"),
    ...streamFacts("the exit", circuits.filter(({ hops }) => hops.length === 3).flatMap(messagesOn)),
    ...onionFacts(recording, heard),
    "the step from one stream id to the next": distinct([
      ...steps(messagesOn(used.consensus)),
      ...steps(heard.messages),
    ]),
    "used circuits that get DESTROY, then or when the client ends": Object.entries(used).flatMap(
      ([kind, { destroyed }]) => (destroyed === undefined ? [] : [kind]),
    ),
  }
}
