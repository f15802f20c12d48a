/** A port of an onion service on a loopback socket, so that a test can be its visitor byte by byte. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Logger from "effect/Logger"
import * as Scope from "effect/Scope"
import { connect } from "node:net"
import { onTestFinished } from "vitest"
import { serveSite } from "../../src/runtime/node/onion/site/Sites.ts"
import * as Ports from "../../src/runtime/onion/service/Ports.ts"
import { loopbackNetwork } from "./loopback.ts"

export const ADDRESS = "pg6mmjiyjmcrsslvykfwnntlaru7p5svn6y2ymmju6nubxndf4pscryd.onion"

export const resolvePort = (given: any) => Ports.resolve({ 80: given }, [ADDRESS], serveSite)

/** Each connection counts as a circuit of its own, from 1 on. `failures` has the messages of the service's log. */
export const servePort = async (given: any) => {
  const failures: Array<string> = []
  const note = (cause: Cause.Cause<unknown>) =>
    Cause.isDie(cause) && failures.push(String(Cause.squash(cause)))
  const scope = Effect.runSync(Scope.make())
  onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  const handler: any = Effect.runSync(resolvePort(given)).get(80)
  let circuit = 0
  const { port } = await loopbackNetwork
    .listen({ address: "127.0.0.1", port: 0 }, (connection) =>
      handler(connection, { port: 80, circuit: ++circuit }).pipe(
        Effect.zipRight(connection.end),
        Effect.catchAllCause((cause) => (note(cause), connection.abort)),
        Effect.provide(
          Logger.replace(
            Logger.defaultLogger,
            Logger.make(({ cause }) => note(cause)),
          ),
        ),
        Effect.scoped,
      ),
    )
    .pipe(Scope.extend(scope), Effect.runPromise)

  /** Sends these bytes. `all` settles when the stream has ended, in whatever way. */
  const open = (sent: string) => {
    const socket = connect(port, "127.0.0.1").on("error", () => {})
    socket.write(sent, "latin1")
    let received = ""
    socket.setEncoding("latin1").on("data", (text) => (received += text))
    const all = new Promise<string>((resolve) => socket.once("close", () => resolve(received)))
    return { socket, all, received: () => received }
  }

  /** One request on a stream of its own. It is HTTP/1.0, so no body is chunked. */
  const ask = async (target: string, headers: Record<string, string> = {}, method = "GET") => {
    const fields = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`)
    const all = await open(`${method} ${target} HTTP/1.0\r\n${fields.join("")}\r\n`).all
    const [first = "", ...lines] = all.slice(0, all.indexOf("\r\n\r\n")).split("\r\n")
    return {
      status: Number(first.split(" ")[1]),
      headers: Object.fromEntries(
        lines.map((line) => line.split(": ")).map(([name, value]) => [name!.toLowerCase(), value]),
      ),
      body: all.slice(all.indexOf("\r\n\r\n") + 4),
    }
  }
  return { ask, failures, open, url: `http://127.0.0.1:${port}` }
}
