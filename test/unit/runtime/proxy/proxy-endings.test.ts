/** The proxy on real sockets, where a reset destroys what the kernel holds. */
import * as Effect from "effect/Effect"
import * as net from "node:net"
import { setTimeout as sleep } from "node:timers/promises"
import { describe, it } from "vitest"
import { streamError } from "../../../../src/runtime/circuit/TorStream.ts"
import type { Connection } from "../../../../src/runtime/io/Connection.ts"
import * as Proxy from "../../../../src/runtime/proxy/Proxy.ts"
import { pattern } from "../../../interop/network/pattern.ts"
import { sha256 } from "../../../support/connector.ts"
import { loopbackServices } from "../../../support/loopback.ts"

const DIALECTS = {
  SOCKS: [Buffer.from("\x05\x01\x00\x05\x01\x00\x03\x01a\x00\x50", "latin1"), 12],
  CONNECT: [Buffer.from("CONNECT a:80 HTTP/1.1\r\n\r\n"), 19],
} as const

/** A Tor stream whose END has come, behind these bytes. */
const endedStream = (body: Uint8Array, clean: boolean): Connection => {
  const failure = Effect.fail(streamError(clean ? "DONE" : "CONNRESET"))
  let at = 0
  return {
    read: Effect.suspend(() =>
      at < body.length
        ? Effect.succeed(body.subarray(at, (at += 100_000)))
        : clean
          ? Effect.succeed(undefined)
          : failure,
    ),
    write: () => failure,
    end: clean ? Effect.void : failure,
    abort: Effect.void,
  }
}

/** What a client does before it reads, while all that was sent to it waits. */
const HABITS: Record<string, (socket: net.Socket) => Promise<unknown>> = {
  waits: () => sleep(1500),
  "keeps writing": async (socket) => {
    for (let left = 30; left > 0; left--) await sleep(50, socket.write("more"))
  },
  "first writes 12 MB": (socket) => new Promise((resolve) => socket.write(new Uint8Array(12e6), resolve)),
  "has closed its half": (socket) => sleep(1500, socket.end()),
}

/** Reads straight from the kernel, so that Node's own buffer plays no part. */
const visit = async (port: number, request: Buffer, habit: string) => {
  const pieces: Array<Buffer> = []
  const callback = (length: number, buffer: Uint8Array) =>
    pieces.push(Buffer.from(buffer.subarray(0, length))) > 0
  const socket = net.connect({
    host: "127.0.0.1",
    port,
    onread: { buffer: new Uint8Array(65_536), callback },
  })
  const ending = new Promise((resolve) =>
    socket.on("end", () => resolve("end")).on("error", (error: any) => resolve(error.code)),
  )
  socket.pause().write(Buffer.concat([request, Buffer.from("early")]))
  await HABITS[habit]!(socket)
  socket.resume()
  return { ending: await ending, bytes: Buffer.concat(pieces) }
}

const cases = Object.keys(HABITS).flatMap((habit) => [
  [habit, "SOCKS", 300_000] as const,
  [habit, "CONNECT", 8_000_000] as const,
])

describe.each([
  ["end", true],
  ["ECONNRESET", false],
])("every byte comes before %s", (ending, clean) => {
  it.concurrent.for(cases)(
    "to a client that %s (%s, %i bytes)",
    async ([habit, dialect, size], { expect }) => {
      const [body, [request, replyLength]] = [pattern(size), DIALECTS[dialect]]
      const connector: any = { connect: () => Effect.succeed(endedStream(body, clean)) }
      const got = await Proxy.serve(connector).pipe(
        Effect.flatMap(({ port }) => Effect.promise(() => visit(port, request, habit))),
        Effect.scoped,
        Effect.provide(loopbackServices),
        Effect.runPromise,
      )
      const bytes = got.bytes.subarray(replyLength)
      expect([bytes.length, sha256(bytes), got.ending]).toEqual([size, sha256(body), ending])
    },
  )
})
