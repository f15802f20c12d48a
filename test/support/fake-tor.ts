/** A control port that follows a script, on an in-memory Network. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Queue from "effect/Queue"
import * as Controller from "../../src/runtime/control/Controller.ts"
import { SocketError } from "../../src/runtime/errors.ts"
import { layerControl } from "../../src/runtime/node/control/NodeControl.ts"
import { layerCrypto, layerEntropy } from "../../src/runtime/node/NodeServices.ts"
import { Network, type SocketAddress } from "../../src/runtime/services/Network.ts"
import * as Address from "../../src/spec/Address.ts"
import * as Bytes from "../../src/spec/Bytes.ts"

/** Gives the lines to answer a command with, or `undefined` for the usual answer. */
export type Script = (command: string) => ReadonlyArray<string> | undefined

export const protocolInfo = (auth: string) => [
  "250-PROTOCOLINFO 1",
  `250-AUTH ${auth}`,
  '250-VERSION Tor="0.4.9.1"',
  "250 OK",
]

/** It listens at `at` alone. */
export const fakeTor = (script: Script = () => undefined, at = "127.0.0.1:1") => {
  const outgoing = Effect.runSync(Queue.unbounded<Uint8Array | undefined>())
  const commands: Array<string> = []
  const dialled: Array<string> = []
  const raw = (text: string) => void outgoing.unsafeOffer(Bytes.fromUtf8(text))
  const say = (...lines: Array<string>) => raw(lines.map((line) => `${line}\r\n`).join(""))
  const hangUp = () => void outgoing.unsafeOffer(undefined)
  const write = (bytes: Uint8Array) =>
    Effect.sync(() => {
      const command = Bytes.toUtf8(bytes).slice(0, -2)
      commands.push(command)
      say(
        ...(script(command) ??
          (command.startsWith("PROTOCOLINFO") ? protocolInfo("METHODS=NULL") : ["250 OK"])),
      )
    })
  const dial = (to: SocketAddress) =>
    Effect.suspend(() => {
      const name = "path" in to ? to.path : Address.format(to)
      dialled.push(name)
      if (name !== at)
        return Effect.fail(new SocketError({ reason: "refused", message: `Nothing is at ${name}.` }))
      const close = Effect.sync(hangUp)
      return Effect.succeed({
        remote: "path" in to ? undefined : to,
        read: outgoing.take,
        write,
        end: close,
        abort: close,
      })
    })
  const unused = () => Effect.dieMessage("A controller only dials.")
  const network = Layer.succeed(Network, { dial, dialTls: unused, listen: unused, listenTls: unused })
  const connect = (options: Controller.ConnectOptions = { port: 1 }) =>
    Effect.provide(Controller.connect(options), [network, layerControl, layerCrypto, layerEntropy])
  return { connect, commands, dialled, raw, say, hangUp }
}
