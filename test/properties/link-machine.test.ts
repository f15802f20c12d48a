/** Two real link machines, joined by two queues of bytes. */
import * as Arbitrary from "effect/Arbitrary"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import { cellFormat } from "../../src/protocol/link/Framing.ts"
import * as Link from "../../src/protocol/link/Link.ts"
import * as RelayKeys from "../../src/protocol/relay/RelayKeys.ts"
import * as Keys from "../../src/runtime/sim/Keys.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { type Cell, NarrowCell } from "../../src/spec/Cell.ts"
import { bytesOf } from "../../src/spec/layout/Wire.ts"
import { command, invariant, other, side } from "../support/model.ts"
import { check, chunked, mutated } from "../support/property.ts"
import { rngOf, suite } from "../support/suites.ts"

const now = Date.UTC(2026, 0, 1)
const rng = rngOf("link machine")
const keys = Keys.make(suite, rng)
const [dialler, listener, stranger] = [0, 1, 2].map((i) => ({
  credentials: RelayKeys.certify(suite, rng, keys.relay().complete(), now).credentials,
  addresses: [`192.0.2.${i}`],
}))

// What fits two-byte circuit ids fits four.
const anyCell = Arbitrary.make(NarrowCell)
const HANDSHAKE = ["Certs", "AuthChallenge", "Authenticate", "Netinfo"]
const openCell = anyCell.filter(({ _tag }) => !HANDSHAKE.includes(_tag))

/** In each, every cell is well-formed and every signature is good. */
const LIES = [
  // The relay is not the one that was meant, by one identity or both.
  ...["identity", "rsaIdentity", "ed25519Identity"],
  // Someone in the middle has a TLS session with each end.
  ...["certificate", "session"],
  // The relay shows one certificate of another's chain.
  ...["RSA_LINK", "RSA_IDENTITY", "SIGNING_KEY", "TLS_LINK", "RSA_CROSS"],
]

const setups = (...lies: Array<string>) =>
  fc.record({ version: fc.constantFrom(3, 4, 5), asRelay: fc.boolean(), lie: fc.constantFrom(...lies) })
type Setup = ReturnType<typeof setups> extends fc.Arbitrary<infer A> ? A : never

class End {
  state: Link.State
  opened = false
  closed = false
  peer: unknown
  received: Array<Cell> = []
  /** Bytes on their way to the other end. */
  outbound = Bytes.empty

  constructor([state, actions]: ReturnType<typeof Link.start>) {
    this.state = state
    this.perform(actions)
  }

  send(bytes: Uint8Array) {
    this.outbound = Bytes.concat([this.outbound, bytes])
  }

  feed(bytes: Uint8Array) {
    const [state, actions] = Link.step(this.state, { bytes: Bytes.copy(bytes), now })
    this.state = state
    this.perform(actions)
    invariant("closed is final", this.closed === (state._tag === "Closed"))
  }

  perform(actions: ReadonlyArray<Link.Action>) {
    for (const action of actions) {
      invariant("closed is final", !this.closed, action._tag)
      if (action._tag === "Transmit") this.send(action.bytes)
      if (action._tag === "Close") this.closed = true
      if (action._tag === "Opened") {
        invariant("a link opens once", !this.opened)
        this.opened = true
        this.peer = action.link.peer
      }
      if (action._tag === "Deliver") {
        invariant("no data before the handshake is verified", this.opened)
        this.received.push(...action.cells)
      }
    }
  }
}

type Ends = readonly [End, End]

const join = ({ asRelay, lie, version }: Setup): Ends => {
  const tls = (owner: typeof listener, session: number) => ({
    certificate: owner!.credentials.tlsCertificate,
    exportKey: (_: string, __: Uint8Array, length: number) => new Uint8Array(length).fill(session),
  })
  const common = { suite, peerAddress: "192.0.2.9", random: new Uint8Array(32).fill(7) }
  const [real, borrowed] = [listener!.credentials, stranger!.credentials]
  const asResponder = real.asResponder.map((it, i) => (it.type === lie ? borrowed.asResponder[i]! : it))
  const relay = { ...listener!, credentials: { ...real, asResponder } }
  const initiator = Link.start({
    ...common,
    role: "initiator",
    versions: [version],
    relay: asRelay || lie === "session" ? dialler : undefined,
    expected: {
      rsaIdentity: (lie === "identity" || lie === "rsaIdentity" ? borrowed : real).own.rsaIdentity,
      ed25519Identity: (lie === "identity" || lie === "ed25519Identity" ? borrowed : real).own
        .ed25519Identity,
    },
    tls: tls(lie === "certificate" ? stranger : listener, lie === "session" ? 1 : 0),
  })
  return [
    new End(initiator),
    new End(Link.start({ ...common, role: "responder", relay, tls: tls(listener, 0) })),
  ]
}

const carry = (ends: Ends, from: 0 | 1, length = Infinity) => {
  const { outbound } = ends[from]
  ends[from].outbound = outbound.subarray(length)
  ends[other(from)].feed(outbound.subarray(0, length))
}

const flush = (ends: Ends) => {
  while (ends.some(({ outbound }) => outbound.length > 0))
    for (const from of [0, 1] as const) carry(ends, from)
}

interface Model {
  readonly version: number
  readonly sent: readonly [Array<Cell>, Array<Cell>]
}

const honest = [
  command(
    "carry",
    fc.tuple(side, fc.integer({ min: 1, max: 2500 })),
    (_: Model, ends: Ends, [from, length]) => carry(ends, from, length),
  ),
  command("send", fc.tuple(side, openCell), (model: Model, ends: Ends, [from, cell]) => {
    if (!ends[from].opened) return
    model.sent[from].push(cell)
    ends[from].send(bytesOf(cellFormat(model.version), cell))
  }),
]

const hostile = [
  command("inject", fc.tuple(side, anyCell), (model: Model, ends: Ends, [from, cell]) =>
    ends[from].send(bytesOf(cellFormat(model.version), cell)),
  ),
  command(
    "alter",
    fc.tuple(side, fc.nat(), fc.integer({ min: 1, max: 255 })),
    (_: Model, ends: Ends, [from, at, mask]) => {
      const { outbound } = ends[from]
      if (outbound.length > 0) outbound[at % outbound.length]! ^= mask
    },
  ),
]

const play = (setup: Setup, commands: Iterable<fc.Command<Model, Ends>>) => {
  const [model, ends] = [{ version: setup.version, sent: [[], []] } satisfies Model as Model, join(setup)]
  fc.modelRun(() => ({ model, real: ends }), commands)
  flush(ends)
  return { model, ends }
}

const script = (...kinds: typeof honest) => fc.commands(kinds, { maxCommands: 40, size: "max" })
const encoded = (version: number, cells: ReadonlyArray<Cell>) =>
  Bytes.concat(cells.map((cell) => bytesOf(cellFormat(version), cell)))

describe("the link machine", () => {
  it("every handshake ends, and then cells arrive whole and in order", () =>
    check(
      fc.property(setups("none"), script(...honest), (setup, commands) => {
        const { ends, model } = play(setup, commands)
        expect(ends.map(({ state }) => state._tag)).toEqual(["Open", "Open"])
        expect(ends[1].peer !== undefined).toBe(setup.asRelay)
        for (const from of [0, 1] as const) {
          const [got, sent] = [ends[other(from)].received, model.sent[from]]
          invariant(
            "cells arrive as sent",
            Bytes.equal(encoded(setup.version, got), encoded(setup.version, sent)),
          )
        }
      }),
      40,
    ))

  it.each(LIES)("no data before the handshake is verified: an end that is lied to never opens (%s)", (lie) =>
    check(
      fc.property(
        setups(lie),
        fc.oneof(script(...honest), script(...honest, ...hostile)),
        (setup, commands) => {
          const { ends } = play(setup, commands)
          // Anyone may open a link to a responder as a client. What must not pass is the claim to be a relay.
          if (setup.lie === "session") expect(ends[1].peer).toBeUndefined()
          else expect([ends[0].opened, ends[0].received]).toEqual([false, []])
        },
      ),
      8,
    ),
  )

  it("closed is final, whatever arrives", () =>
    check(
      fc.property(setups("none"), script(...honest, ...hostile), (setup, commands) => {
        for (const end of play(setup, commands).ends) {
          // The longest cell could be under way. After it, these read as cells that no link accepts.
          end.feed(new Uint8Array(70_000).fill(8))
          expect(end.closed).toBe(true)
          end.feed(encoded(setup.version, [{ _tag: "Padding" }]))
        }
      }),
      40,
    ))
})

describe("framing", () => {
  const read = (version: number, pieces: ReadonlyArray<Uint8Array>) => {
    const end = new End([{ _tag: "Open", version, partial: Bytes.empty }, []])
    end.opened = true
    for (const piece of pieces) end.feed(piece)
    return end
  }
  const long = fc
    .integer({ min: 500, max: 3000 })
    .map((length): Cell => ({ _tag: "VPadding", padding: new Uint8Array(length).fill(length) }))
  const cells = fc.array(fc.oneof(openCell, openCell, long), { maxLength: 8 })
  const cuts = fc.array(fc.nat(), { maxLength: 30, size: "max" })

  it.each([3, 4, 5])("gives the same cells however the bytes are split, in version %i", (version) =>
    check(
      fc.property(cells, cuts, (sent, at) => {
        const bytes = encoded(version, sent)
        const { received, state } = read(version, chunked(bytes, at))
        expect([received.length, state]).toMatchObject([sent.length, { _tag: "Open", partial: Bytes.empty }])
        invariant("cells arrive as sent", Bytes.equal(encoded(version, received), bytes))
      }),
      60,
    ),
  )

  it("gives the same cells and the same verdict for damaged bytes", () =>
    check(
      fc.property(mutated(cells.map((sent) => encoded(5, sent))), cuts, (bytes, at) => {
        const [whole, split] = [read(5, [bytes]), read(5, chunked(bytes, at))]
        expect(split.closed).toBe(whole.closed)
        invariant(
          "splitting changes nothing",
          Bytes.equal(encoded(5, split.received), encoded(5, whole.received)),
        )
      }),
    ))
})
