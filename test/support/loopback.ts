import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { SocketError } from "../../src/runtime/errors.ts"
import { nodeNetwork } from "../../src/runtime/node/net/NodeNetwork.ts"
import { layerCrypto, layerEntropy } from "../../src/runtime/node/NodeServices.ts"
import {
  Network,
  type NetworkService,
  type SocketAddress,
  type TlsSocket,
} from "../../src/runtime/services/Network.ts"
import * as Address from "../../src/spec/Address.ts"

const guard = (to: SocketAddress) =>
  "path" in to || Address.isLoopback(to.address)
    ? Effect.void
    : Effect.fail(
        new SocketError({ reason: "denied", message: `Tests use loopback only, not ${to.address}.` }),
      )

/** Overwrites recycled bytes at once, so that whatever kept a view of them fails its test. */
const spoiling = (socket: TlsSocket): TlsSocket => ({
  ...socket,
  recycle: (bytes) => socket.recycle?.(bytes.fill(0xaa)),
})

/** Real sockets that refuse any address but loopback. */
export const loopbackNetwork: NetworkService = {
  dial: (to) => Effect.zipRight(guard(to), nodeNetwork.dial(to)),
  dialTls: (to, options) =>
    Effect.zipRight(guard(to), Effect.map(nodeNetwork.dialTls(to, options), spoiling)),
  listen: (at, handler) => Effect.zipRight(guard(at), nodeNetwork.listen(at, handler)),
  listenTls: (at, keys, handler) => Effect.zipRight(guard(at), nodeNetwork.listenTls(at, keys, handler)),
}

export const loopbackServices = Layer.mergeAll(
  Layer.succeed(Network, loopbackNetwork),
  layerEntropy,
  layerCrypto,
)
