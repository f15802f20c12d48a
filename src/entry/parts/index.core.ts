export { TorClient, type ClientServices, type TorClientService } from "../../runtime/client/TorClient.ts"
export type { ClientOptions, Timeouts } from "../../runtime/client/Options.ts"
export type { CircuitOptions, RawLink, TorCircuit } from "../../runtime/client/OwnCircuit.ts"
export type { RelayFilter } from "../../runtime/client/RelayList.ts"
export type { StatusEvent } from "../../runtime/client/Status.ts"
export type { Progress } from "../../runtime/directory/Directory.ts"
export type { Relay } from "../../protocol/path/Relay.ts"
export type { PathRules } from "../../protocol/path/Rules.ts"
export type { NetworkDefinition } from "../../spec/NetworkDefinition.ts"
export type { Connection } from "../../runtime/Connection.ts"
export type { ConnectOptions, Connector, RequestOptions } from "../../runtime/Connector.ts"
export { Crypto } from "../../runtime/Crypto.ts"
export { Entropy } from "../../runtime/Entropy.ts"
export { Http, type Fetch, type FetchOptions } from "../../runtime/Http.ts"
export { Network, type NetworkService, type Socket, type TlsSocket } from "../../runtime/Network.ts"
export { memoryStorage, Storage, type StorageService } from "../../runtime/Storage.ts"
export { Transports } from "../../runtime/Transports.ts"
export {
  CircuitError,
  ClockSkewError,
  ClosedError,
  DirectoryError,
  HttpError,
  InputError,
  LinkError,
  NoPathError,
  OnionError,
  SocketError,
  StorageError,
  StreamError,
  TimeoutError,
  type ErrorOrigin,
  type TorError,
} from "../../runtime/errors.ts"
