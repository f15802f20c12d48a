/**
 * The messages inside relay cells (tor-spec §6.1). Messages about the whole circuit have a StreamID of 0, and
 * so no `streamId` here; stream messages cannot lack one. Each `_tag` is the command's name in the
 * specification, so RELAY_BEGIN_DIR is `BeginDir`.
 *
 * First comes the table of messages, and then the two formats that lay one out in a cell.
 */
import * as Address from "./Address.ts"
import { handshakeRequest, PAYLOAD_LENGTH } from "./Cell.ts"
import * as CircuitPadding from "./CircuitPadding.ts"
import * as Conflux from "./Conflux.ts"
import * as Layout from "./layout/Layout.ts"
import * as Wire from "./layout/Wire.ts"
import { linkSpecifiers } from "./LinkSpecifier.ts"
import { destroyReason } from "./Reason.ts"
import * as Shortcuts from "./Shortcuts.ts"
import * as StreamBodies from "./StreamBodies.ts"

export type { ResolvedAnswer } from "./StreamBodies.ts"

const { byteAt, bytes, constant, extensible, nothing, offset, optional, padded, prefixed, refine } = Layout
const { rest, sequence, skip, struct, u16, u32, u8, uint, union, when } = Layout

const DATA = 2
const SENDME = 5

const streamId = struct({ streamId: uint(2, 1) })

type OnStream<Body> =
  Body extends Layout.Group<infer A> ? Layout.Group<{ readonly streamId: number } & A> : never

/** How a cell format lays out a command and its body in a cell, without a StreamID and with one. */
interface Framing {
  readonly circuit: <A>(command: number, body: Layout.Group<A>) => Layout.Group<A>
  readonly stream: <A>(command: number, body: Layout.Group<A>) => OnStream<Layout.Group<A>>
}

/** The messages whose bodies are the same in every cell format. */
const messages = (framing: Framing) => {
  const circuit = <const Tag extends string, A>(tag: Tag, command: number, body: Layout.Group<A>) =>
    when(tag, command, framing.circuit(command, body))
  const stream = <const Tag extends string, A>(tag: Tag, command: number, body: Layout.Group<A>) =>
    when(tag, command, framing.stream(command, body))
  // MACs and signatures cover these bodies as received, so `spec/onion` decodes them in a second step.
  const onion = <const Tag extends string>(tag: Tag, command: number) =>
    circuit(tag, command, struct({ body: rest }))
  return [
    stream("Begin", 1, StreamBodies.begin),
    stream("Data", DATA, struct({ data: rest })),
    stream("End", 3, StreamBodies.end),
    stream("Connected", 4, StreamBodies.connected),
    circuit(
      "Extend",
      6,
      struct({ address: Address.ipv4, port: u16, handshake: bytes(186), rsaIdentity: bytes(20) }),
    ),
    circuit("Extended", 7, struct({ handshake: bytes(148) })),
    circuit("Truncate", 8, nothing),
    circuit("Truncated", 9, struct({ reason: destroyReason })),
    circuit("Drop", 10, nothing),
    stream("Resolve", 11, StreamBodies.resolve),
    stream("Resolved", 12, StreamBodies.resolved),
    stream("BeginDir", 13, nothing),
    circuit("Extend2", 14, sequence(struct({ linkSpecifiers }), handshakeRequest)),
    circuit("Extended2", 15, struct({ handshake: prefixed(u16, rest) })),
    circuit("ConfluxLink", 19, Conflux.link),
    circuit("ConfluxLinked", 20, Conflux.link),
    circuit("ConfluxLinkedAck", 21, nothing),
    circuit("ConfluxSwitch", 22, Conflux.switchLeg),
    onion("EstablishIntro", 32),
    onion("EstablishRendezvous", 33),
    onion("Introduce1", 34),
    onion("Introduce2", 35),
    onion("Rendezvous1", 36),
    onion("Rendezvous2", 37),
    onion("IntroEstablished", 38),
    onion("RendezvousEstablished", 39),
    onion("IntroduceAck", 40),
    circuit("PaddingNegotiate", 41, CircuitPadding.negotiate),
    circuit("PaddingNegotiated", 42, CircuitPadding.negotiated),
    // Proposal 324 §4. The rate is in 1,000 bytes a second; 0 is no limit.
    stream("Xoff", 43, constant(u8, 0)),
    stream("Xon", 44, sequence(constant(u8, 0), struct({ rate: u32 }))),
  ] as const
}

/** §7.3.1. No body at all is version 0 too. The digest's length is the relay cipher's. */
const sendme = (digest: Layout.Group<{ readonly digest: Uint8Array }>) =>
  struct({
    proof: optional(
      union(byteAt(0), [
        when("V0", 0, constant(u8, 0)),
        when("V1", 1, sequence(constant(u8, 1), prefixed(u16, digest))),
      ]),
    ),
  })

/**
 * Version 0 (§6.1): the command, `recognized`, the StreamID, the digest, the length and the body.
 * `recognized` and the digest are skipped here, since the relay cipher sets and checks them.
 */
const frameV0 = <Command, Id, A>(
  command: Layout.Group<Command>,
  id: Layout.Group<Id>,
  body: Layout.Group<A>,
) => padded(PAYLOAD_LENGTH, sequence(command, skip(2), id, skip(4), prefixed(u16, extensible(body))))

const v0: Framing = {
  circuit: (command, body) => frameV0(constant(u8, command), constant(u16, 0), body) as typeof body,
  stream: (command, body) => frameV0(constant(u8, command), streamId, body) as OnStream<typeof body>,
}

/** SENDME is two messages under one command. This code stands for the one with a stream id. */
const STREAM_SENDME = -SENDME

const relayMessage = union(
  (input, at) => (input[at] === SENDME && (input[at + 3] || input[at + 4]) ? STREAM_SENDME : input[at]),
  [
    ...messages(v0),
    when("CircuitSendme", SENDME, v0.circuit(SENDME, sendme(extensible(struct({ digest: bytes(20) }))))),
    when("StreamSendme", STREAM_SENDME, v0.stream(SENDME, nothing)),
    when(
      "Unknown",
      undefined,
      frameV0(struct({ command: u8 }), struct({ stream: u16 }), struct({ body: rest })),
    ),
  ],
)

/** The bytes that Counter Galois Onion keeps for itself at the start of a cell. */
const TAG_LENGTH = 16

/**
 * Version 1 (proposal 359): the cipher's tag, the command, the length, a StreamID if the command has one,
 * and the body. So an unknown command cannot be read, and there is no SENDME for a stream.
 */
const frameV1 = <A>(command: number, length: Layout.Integer, body: Layout.Group<A>) =>
  padded(
    PAYLOAD_LENGTH,
    sequence(skip(TAG_LENGTH), constant(u8, command), prefixed(length, extensible(body))),
  )

// The length does not count the two bytes of a StreamID.
const v1: Framing = {
  circuit: (command, body) => frameV1(command, u16, body) as typeof body,
  stream: (command, body) =>
    frameV1(command, offset(u16, 2), sequence(streamId, body)) as OnStream<typeof body>,
}

/** The format also has room for the old cipher's digest, which `Flow` then finds to be wrong. */
const sendmeTag = refine(
  rest,
  ({ length }) => length === TAG_LENGTH || length === 20,
  "is not as long as a tag",
  (fc) => fc.uint8Array({ minLength: TAG_LENGTH, maxLength: TAG_LENGTH }),
)

const relayMessageV1 = union(byteAt(TAG_LENGTH), [
  ...messages(v1),
  when("CircuitSendme", SENDME, v1.circuit(SENDME, sendme(struct({ digest: sendmeTag })))),
])

/** Any relay message. */
export type RelayMessage = Layout.Type<typeof relayMessage>

/** The messages with these `_tag`s. */
export type MessageOf<Tag extends RelayMessage["_tag"]> = Extract<RelayMessage, { readonly _tag: Tag }>

/** A message that belongs to a stream. */
export type StreamMessage = Extract<RelayMessage, { readonly streamId: number }>

/** The bits of BEGIN's `flags`. */
export const BeginFlag: { readonly IPV6_OKAY: 1; readonly IPV4_NOT_OKAY: 2; readonly IPV6_PREFERRED: 4 } = {
  IPV6_OKAY: 1,
  IPV4_NOT_OKAY: 2,
  IPV6_PREFERRED: 4,
}

/** A relay message in the 509 bytes of a decrypted relay cell. Its digest and padding are left zero. */
export const RelayMessage: Wire.Wire<RelayMessage> = Wire.make(
  "RelayMessage",
  relayMessage,
  PAYLOAD_LENGTH,
  Shortcuts.data({ command: 0, streamId: 3, length: 9, data: 11, end: PAYLOAD_LENGTH }),
)

/** The same under Counter Galois Onion, whose tag is left zero. It has no `StreamSendme` and no `Unknown`. */
export const RelayMessageV1: Wire.Wire<RelayMessage> = Wire.make<RelayMessage>(
  "RelayMessageV1",
  relayMessageV1 as Layout.Layout<unknown> as Layout.Layout<RelayMessage>,
  PAYLOAD_LENGTH,
  Shortcuts.data({ command: 16, length: 17, streamId: 19, data: 21, end: PAYLOAD_LENGTH }),
)

/** How messages lie in the cells of one hop. A hop with another cipher may have another format. */
export interface RelayCellFormat {
  readonly message: Wire.Wire<RelayMessage>
  /** The most that one DATA carries. */
  readonly maxData: number
  /** Where a message ends in its encoded cell. */
  readonly messageEnd: (cell: Uint8Array, message: RelayMessage) => number
  /** Whether an encoded cell holds DATA, told without decoding it. */
  readonly isData: (cell: Uint8Array) => boolean
}

/** The format of tor-spec §6.1. */
export const originalFormat: RelayCellFormat = {
  message: RelayMessage,
  maxData: PAYLOAD_LENGTH - 11,
  messageEnd: (cell) => 11 + ((cell[9]! << 8) | cell[10]!),
  isData: (cell) => cell[0] === DATA,
}

/** The format of proposal 359. */
export const formatV1: RelayCellFormat = {
  message: RelayMessageV1,
  maxData: PAYLOAD_LENGTH - 21,
  messageEnd: (cell, message) => ("streamId" in message ? 21 : 19) + ((cell[17]! << 8) | cell[18]!),
  isData: (cell) => cell[TAG_LENGTH] === DATA,
}
