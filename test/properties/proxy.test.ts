import * as Arbitrary from "effect/Arbitrary"
import * as fc from "fast-check"
import { expect, it } from "vitest"
import * as ProxyHandshake from "../../src/protocol/proxy/ProxyHandshake.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { bytesOf } from "../../src/spec/layout/Wire.ts"
import * as Socks from "../../src/spec/Socks.ts"
import { check, chunked, mutated } from "../support/property.ts"

const encoded = <A>(message: Socks.Message<A>) =>
  Arbitrary.make(message).map((value) => bytesOf(message, value))
const messages = Object.entries(Socks).filter(([name]) => name.startsWith("Socks")) as Array<
  [string, Socks.Message<any>]
>

it.each(messages)("%s knows where it ends, and not before", (_, message) =>
  check(
    fc.property(encoded(message), fc.uint8Array(), fc.nat(), (bytes, after, cut) => {
      expect(message.frame(Bytes.concat([bytes, after]))).toBe(bytes.length)
      expect(message.frame(bytes.subarray(0, cut % bytes.length))).toBeUndefined()
    }),
  ),
)

const opening = fc.oneof(
  fc.tuple(encoded(Socks.Socks4Request)),
  fc.tuple(fc.constant(Uint8Array.of(5, 1, 0)), encoded(Socks.Socks5Request)),
  fc.tuple(
    fc.constant(Uint8Array.of(5, 1, 2)),
    encoded(Socks.Socks5Credentials),
    encoded(Socks.Socks5Request),
  ),
  fc.tuple(
    fc
      .domain()
      .map((host) => Bytes.fromUtf8(`CONNECT ${host}:443 HTTP/1.1\r\nTor-Stream-Isolation: a\r\n\r\n`)),
  ),
)
const valid = fc.tuple(opening, fc.uint8Array()).map(([parts, early]) => Bytes.concat([...parts, early]))

/** What the client and the runtime would see. */
const outcome = (chunks: ReadonlyArray<Uint8Array>) => {
  let state = ProxyHandshake.initial
  const seen = { sent: [] as Array<number>, last: [] as Array<unknown>, forwarded: [] as Array<number> }
  for (const chunk of chunks) {
    if (seen.last.length > 0 && seen.last[0] !== "Close") seen.forwarded.push(...chunk)
    const [next, actions] = ProxyHandshake.step(state, chunk)
    state = next
    for (const action of actions) {
      expect(seen.last).toEqual([])
      if (action._tag === "Send") seen.sent.push(...action.bytes)
      else seen.last.push(action._tag === "Serve" ? action.request : "Close")
      if (action._tag === "Serve") seen.forwarded.push(...action.early)
    }
  }
  return seen
}

it("a handshake ends the same however its bytes are split, whatever they are", () =>
  check(
    fc.property(fc.oneof(valid, mutated(valid)), fc.array(fc.nat()), (bytes, cuts) => {
      expect(outcome(chunked(bytes, cuts))).toEqual(outcome([bytes]))
    }),
    1000,
  ))
