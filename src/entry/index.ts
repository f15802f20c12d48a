// The client as an Effect service.

// The client.
export { TorClient, type ClientServices, type TorClientService } from "../runtime/TorClient.ts"
export type { ClientOptions, Timeouts } from "../runtime/client/Options.ts"
export type { CircuitOptions, RawLink, TorCircuit } from "../runtime/client/OwnCircuit.ts"
export type { RelayFilter } from "../runtime/client/RelayList.ts"
export type { CircuitInfo } from "../runtime/io/CircuitOf.ts"
export type { StatusEvent } from "../runtime/client/Status.ts"
export type { Progress } from "../runtime/directory/Progress.ts"
export type { Relay } from "../protocol/path/Relay.ts"
export type { ExitRules, PathRules, PositionRules } from "../protocol/path/Rules.ts"
export type { NetworkDefinition } from "../spec/NetworkDefinition.ts"
export type { Connection } from "../runtime/io/Connection.ts"
export type { ConnectOptions, Connector, RequestOptions } from "../runtime/io/Connector.ts"
export { type ProxyOptions, serve as serveProxy } from "../runtime/proxy/Proxy.ts"

// Onion services.
export type { OnionClientKeyPair } from "../runtime/onion/Onions.ts"
export type { OnionService, OnionStatus } from "../runtime/onion/service/OnionService.ts"
export type { OnionHandler, OnionVisit } from "../runtime/io/Visit.ts"
export type { OnionPowStatus } from "../runtime/onion/service/PowDefense.ts"
export type { OnionPowOptions } from "../runtime/onion/service/PowOptions.ts"
export type { OnionServiceOptions } from "../runtime/onion/service/ServiceOptions.ts"

// The services that it needs.
export { Crypto } from "../runtime/services/Crypto.ts"
export { Entropy } from "../runtime/services/Entropy.ts"
export { Http, type Fetch, type FetchOptions } from "../runtime/services/Http.ts"
export {
  type Handler as AcceptHandler,
  Network,
  type NetworkService,
  type Socket,
  type SocketAddress,
  type TlsCredentials,
  type TlsDialOptions,
  type TlsSocket,
} from "../runtime/services/Network.ts"
export { memoryStorage, Storage, type StorageService } from "../runtime/services/Storage.ts"
export { Solver, SolverError, type SolverService } from "../runtime/services/Solver.ts"
export { Transports } from "../runtime/services/Transports.ts"

// Errors.
export {
  CircuitError,
  ClockSkewError,
  ClosedError,
  DirectoryError,
  type ErrorFields,
  type ErrorOrigin,
  HttpError,
  InputError,
  LinkError,
  NoPathError,
  OnionError,
  type OnionFailure,
  SocketError,
  type SocketFailure,
  StorageError,
  StreamError,
  TimeoutError,
  type TorError,
} from "../runtime/errors.ts"
