/** A `node:http` server behind an onion service, on the real clock. */
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import { createHook } from "node:async_hooks"
import { once } from "node:events"
import { createServer } from "node:http"
import { connect } from "node:net"
import { text } from "node:stream/consumers"
import { expect, it, onTestFinished, vi } from "vitest"
import { socketHandler } from "../../../../../src/runtime/node/onion/Handlers.ts"
import * as Bytes from "../../../../../src/spec/Bytes.ts"

const impatient = () =>
  createServer({ headersTimeout: 100, requestTimeout: 200, connectionsCheckingInterval: 20 }, () => {})

/** Sends this and no more. Tells whether the server closes the stream within `patience`. */
const stall = (server, sent: string, patience = 5000) =>
  Effect.gen(function* () {
    const inbox = yield* Queue.unbounded<Uint8Array>()
    yield* inbox.offer(Bytes.fromUtf8(sent))
    const connection = { read: inbox.take, write: () => Effect.void, end: Effect.void, abort: Effect.void }
    yield* socketHandler(server)(connection, { port: 80, circuit: 1 })
    return "closed"
  }).pipe(
    Effect.scoped,
    Effect.timeoutTo({ duration: patience, onSuccess: (outcome) => outcome, onTimeout: () => "open" }),
    Effect.runPromise,
  )

it.each([
  ["nothing", ""],
  ["half a head", "GET / HTTP/1.1\r\n"],
  ["half a body", "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\na"],
])("a server that does not listen drops a visitor who sends %s", async (_, sent) => {
  const server = impatient()
  // The stream that leaves first must not take the other's deadline with it.
  expect(await Promise.all([stall(server, "", 1), stall(server, sent)])).toEqual(["open", "closed"])
  expect(await stall(server, sent)).toBe("closed")
})

it("its timer holds no process, ends with the last stream, and makes no event", async () => {
  const [server, heard] = [impatient(), vi.fn()]
  server.on("listening", heard).on("close", heard)
  const timers = new Map<number, any>()
  const hook = createHook({
    init: (id, type, _, resource) => void (type === "Timeout" && timers.set(id, resource)),
    destroy: (id) => void timers.delete(id),
  }).enable()
  onTestFinished(() => void hook.disable())
  const checks = () => [...timers.values()].filter((timer) => timer._repeat === 20)

  const visit = stall(server, "GET / HTTP/1.1\r\nHost: a\r\n\r\n", 1000)
  await once(server, "request")
  expect(checks().map((timer) => timer.hasRef())).toEqual([false])
  expect(await visit).toBe("open")
  await vi.waitFor(() => expect(checks()).toEqual([]))
  expect(heard).not.toHaveBeenCalled()
})

it("a server that starts to listen meanwhile keeps its own deadlines", async () => {
  const server = impatient()
  onTestFinished(() => void server.close())
  const connected = once(server, "connection")
  const visit = stall(server, "")
  await connected
  await once(server.listen(0, "127.0.0.1"), "listening")
  await visit
  const socket = connect((server.address() as any).port, "127.0.0.1").setTimeout(5000, () => socket.destroy())
  expect(await text(socket)).toMatch(/408/)
})
