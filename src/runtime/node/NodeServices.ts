/** The world's services on Node, but for Storage, which needs a folder. */
import * as Layer from "effect/Layer"
import { randomFillSync } from "node:crypto"
import * as Rng from "../../protocol/Rng.ts"
import { Crypto } from "../services/Crypto.ts"
import { Entropy } from "../services/Entropy.ts"
import { Network } from "../services/Network.ts"
import { Solver } from "../services/Solver.ts"
import * as NodeSolver from "./crypto/equix/NodeSolver.ts"
import { nodeSuite } from "./crypto/NodeSuite.ts"
import { nodeNetwork } from "./net/NodeNetwork.ts"

/** Real sockets and TLS. */
export const layerNetwork: Layer.Layer<Network> = Layer.succeed(Network, nodeNetwork)

/** The operating system's generator. */
export const layerEntropy: Layer.Layer<Entropy> = Layer.sync(Entropy, () => ({
  bytes: Rng.pooled((length) => randomFillSync(new Uint8Array(length)), 65536),
}))

/** The suite with OpenSSL under it. */
export const layerCrypto: Layer.Layer<Crypto> = Layer.succeed(Crypto, nodeSuite)

/** Solves onion services' puzzles in WebAssembly, on a worker thread that runs only while it is needed. */
export const layerSolver: Layer.Layer<Solver> = Layer.scoped(Solver, NodeSolver.make)

/** All four. */
export const layerServices: Layer.Layer<Network | Entropy | Crypto | Solver> = Layer.mergeAll(
  layerNetwork,
  layerEntropy,
  layerCrypto,
  layerSolver,
)
