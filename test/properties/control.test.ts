import * as Arbitrary from "effect/Arbitrary"
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Machine from "../../src/protocol/control/ControlMachine.ts"
import * as Framing from "../../src/protocol/control/Framing.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as Answers from "../../src/spec/control/Answers.ts"
import * as Arguments from "../../src/spec/control/Arguments.ts"
import { type Codec, total } from "../../src/spec/control/Codec.ts"
import { Command } from "../../src/spec/control/Command.ts"
import { Event } from "../../src/spec/control/Event.ts"
import { readClientKey } from "../../src/spec/control/OnionArguments.ts"
import { isEvent, Reply } from "../../src/spec/control/Reply.ts"
import * as Settings from "../../src/spec/control/Settings.ts"
import { check, chunked, mutated } from "../support/property.ts"

const encoded = <A>(codec: Codec<A>, value: A) => Either.getOrThrowWith(codec.encode(value), (error) => error)
const replies = fc.array(Arbitrary.make(Reply), { maxLength: 6 })
const wire = (some: ReadonlyArray<Reply>) => Bytes.concat(some.map((reply) => encoded(Reply, reply)))
const cuts = fc.array(fc.nat(), { maxLength: 12 })
const hostile = fc.stringOf(fc.constantFrom(...'\r\n\0 ."\\+=aé', "\r\n.\r\n", "\r\nQUIT"), { maxLength: 8 })

describe.each<[string, Codec<any>]>(Object.entries({ Command, Reply, Event }))("%s", (_, codec) => {
  const values = Arbitrary.make(codec)
  it("decodes what it encodes", () =>
    check(
      fc.property(values, (value) => {
        expect(Schema.decodeSync(codec)(Schema.encodeSync(codec)(value))).toEqual(value)
      }),
      600,
    ))

  it("gives a value or a FormatError for damaged input", () =>
    check(
      fc.property(mutated(values.map((value) => encoded(codec, value))), (bytes) => {
        const result = codec.decode(bytes)
        expect(
          Either.isRight(result) ? Schema.is(codec)(result.right) : result.left._tag === "FormatError",
        ).toBe(true)
      }),
      1500,
    ))
})

it("a relay's nickname is checked after a fingerprint too, as the fuzzer found it was not", () => {
  const nicknames = ["good", "\0bad"].map((nickname) =>
    Either.match(Event.decode(Bytes.fromUtf8(`650 GUARD ENTRY $${"A".repeat(40)}~${nickname} UP\r\n`)), {
      onLeft: () => "refused",
      onRight: (event) => Schema.is(Event)(event) && event._tag,
    }),
  )
  expect(nicknames).toEqual(["GUARD", "refused"])
})

describe("arguments", () => {
  it("any text survives quoting, as one word", () =>
    check(
      fc.property(fc.array(fc.oneof(hostile, fc.fullUnicodeString())), (texts) => {
        expect(Arguments.split(texts.map(Arguments.quote).join(" ")).map(Arguments.unquote)).toEqual(texts)
      }),
      300,
    ))

  it("no keyword, argument or data makes a second command", () =>
    check(
      fc.property(
        fc.record({
          keyword: fc.oneof(fc.constant("GETINFO"), hostile),
          arguments: fc.oneof(fc.constant("a"), hostile),
          data: fc.option(hostile, { nil: undefined }),
        }),
        (command) => {
          const bytes = Command.encode(command)
          if (Either.isLeft(bytes)) return
          // As tor frames it: a line, or after a plus, up to a lone dot.
          const text = Bytes.toUtf8(bytes.right)
          expect((text.startsWith("+") ? /^.*?\n\.\r?\n/s : /^.*?\n/s).exec(text)?.[0]).toBe(text)
        },
      ),
      2000,
    ))

  it("a setting is one word, whatever its value", () =>
    check(
      fc.property(
        hostile.filter((value) => !value.includes("\0")),
        (value) => {
          const word = Settings.write({ name: "ContactInfo", value }, "=")
          expect(word).toMatch(/^[ -~]+$/)
          expect(Arguments.split(word).map(Settings.read)).toEqual([{ name: "ContactInfo", value }])
        },
      ),
    ))
})

describe("answers", () => {
  const asReply = (text: string) =>
    text.split("\n").map((line) => ({ status: 250, text: line, data: undefined }))
  const digits = "AB".repeat(32)
  it.each<[string, (text: string) => unknown]>([
    [
      'PROTOCOLINFO 1\nAUTH METHODS=COOKIE COOKIEFILE="/a\\"b"',
      (text) => Answers.protocolInfo(asReply(text)),
    ],
    [`AUTHCHALLENGE SERVERHASH=${digits} SERVERNONCE=${digits}`, (text) => Answers.challenge(asReply(text))],
    ["a=1\nb=2", (text) => Answers.info(asReply(text), ["a", "b"])],
    ["0.4.9.1-alpha (git-0)", Answers.version],
    ['"127.0.0.1:1" "[::1]:2" "unix:/a b"', Answers.listeners],
    ["[::1]:auto IsolateDestPort", Answers.portSetting],
    ['a.test b.test "2030-01-02 03:04:05"', (text) => Answers.each(Answers.mapping, text)],
    [
      `${"a".repeat(56)} x25519:${"A".repeat(43)}= Flags=Permanent`,
      (text) => readClientKey(Arguments.split(text)),
    ],
  ])("%j is read, and rejected cleanly when damaged", (sample, read) => {
    expect(Either.isRight(total("", read)(sample))).toBe(true)
    check(
      fc.property(mutated(fc.constant(Bytes.fromUtf8(sample))), (bytes) => {
        expect(() => total("", read)(Bytes.toUtf8(bytes))).not.toThrow()
      }),
      300,
    )
  })
})

describe("framing", () => {
  const frame = (chunks: ReadonlyArray<Uint8Array>, limits?: Framing.Limits) => {
    let framing = Framing.start(limits)
    const found: Array<Reply> = []
    for (const chunk of chunks) {
      const [next, some] = Framing.push(framing, chunk)
      found.push(...some)
      if (Either.isLeft(next)) return { found, failure: next.left.reason }
      framing = next.right
    }
    return { found, failure: undefined }
  }

  it("finds the same replies however the bytes are split", () =>
    check(
      fc.property(replies, cuts, (sent, at) => {
        expect(frame(chunked(wire(sent), at))).toEqual({ found: sent, failure: undefined })
      }),
      300,
    ))

  it("fails in the same place on damaged or oversized input, however it is split", () =>
    check(
      fc.property(mutated(replies.map(wire)), cuts, (bytes, at) => {
        const limits = { lineBytes: 16, replyBytes: 90, replyLines: 9 }
        for (const some of [undefined, limits])
          expect(frame(chunked(bytes, at), some)).toEqual(frame([bytes], some))
      }),
      300,
    ))
})

describe("the connection machine", () => {
  const run = (inputs: ReadonlyArray<Machine.Input<number>>) => {
    let state = Machine.open<number>()
    return inputs.flatMap((input) => {
      const [next, actions] = Machine.step(state, input)
      state = next
      return actions
    })
  }
  const send = (ticket: number) => ({ _tag: "Send", ticket, bytes: Bytes.empty }) as const
  const received = (bytes: Uint8Array) => ({ _tag: "Received", bytes }) as const

  it("gives the nth answer to the nth command, with events in their place", () =>
    check(
      fc.property(replies, cuts, (sent, at) => {
        const tickets = sent.filter((reply) => !isEvent(reply)).map((_, i) => i)
        const actions = run([...tickets.map(send), ...chunked(wire(sent), at).map(received)])
        let ticket = 0
        expect(actions.slice(tickets.length)).toEqual(
          sent.map((reply) =>
            isEvent(reply) ? { _tag: "Event", reply } : { _tag: "Answer", ticket: ticket++, reply },
          ),
        )
      }),
      300,
    ))

  it("settles each command exactly once and in order, whatever happens", () => {
    const happening = fc.oneof(
      { weight: 6, arbitrary: fc.constant("send" as const) },
      { weight: 3, arbitrary: Arbitrary.make(Reply).map((reply) => received(wire([reply]))) },
      { weight: 1, arbitrary: mutated(replies.map(wire)).map(received) },
    )
    check(
      fc.property(fc.array(happening, { maxLength: 20 }), (happenings) => {
        let count = 0
        const inputs = happenings.map((it) => (it === "send" ? send(count++) : it))
        const actions = run([...inputs, { _tag: "Lost", message: "" }, send(count++)])
        expect(actions.flatMap((action) => ("ticket" in action ? [action.ticket] : []))).toEqual([
          ...Array(count).keys(),
        ])
        const afterClose = actions.slice(actions.findIndex(({ _tag }) => _tag === "Close") + 1)
        expect(new Set(afterClose.map(({ _tag }) => _tag))).toEqual(new Set(["Fail"]))
      }),
      300,
    )
  })

  it("refuses commands past its limit, and stays open", () => {
    const actions = run([
      ...Array.from({ length: Machine.MAX_PENDING + 1 }, (_, i) => send(i)),
      received(Bytes.fromUtf8("250 OK\r\n")),
    ])
    expect(actions.slice(Machine.MAX_PENDING)).toMatchObject([
      { _tag: "Fail", ticket: Machine.MAX_PENDING, failure: { reason: "tooManyCommands" } },
      { _tag: "Answer", ticket: 0 },
    ])
  })
})
