// The package for programs that do not use Effect. No signature here has an Effect type.

// The client.
export type { RequestOptions } from "../runtime/io/Connector.ts"
export type { CircuitOptions } from "../runtime/client/OwnCircuit.ts"
export type { RelayFilter } from "../runtime/client/RelayList.ts"
export type { CircuitInfo } from "../runtime/io/CircuitOf.ts"
export type { StatusEvent } from "../runtime/client/Status.ts"
export type { Progress } from "../runtime/directory/Progress.ts"
export type { FetchOptions } from "../runtime/services/Http.ts"
export type { AgentOptions } from "../runtime/node/http/Agents.ts"
export { createTor, type TorOptions } from "../promise/CreateTor.ts"
export type { DuplexOptions } from "../runtime/node/net/Dial.ts"
export { blockDirectConnections, type BlockOptions, type DirectBlock } from "../runtime/node/direct/Block.ts"
export { isTorError, type TorFailure } from "../runtime/node/http/HttpErrors.ts"
export type { Circuit as TorCircuit } from "../promise/PromiseCircuit.ts"
export type { ReadyOptions, Tor } from "../promise/PromiseClient.ts"
export type { ProxyServer, TorConnector } from "../promise/PromiseConnector.ts"
export type { WebStreams } from "../runtime/node/net/WebStreams.ts"
export type { ProxyOptions } from "../runtime/proxy/Proxy.ts"
export type { Relay } from "../protocol/path/Relay.ts"
export type { PathRules } from "../protocol/path/Rules.ts"
export type { NetworkDefinition } from "../spec/NetworkDefinition.ts"
export type { Timeouts } from "../runtime/client/Options.ts"
export type { ErrorOrigin } from "../runtime/errors.ts"

// Onion services.
export {
  generateOnionClientKey,
  type HostedOnionService as OnionService,
  type HostOnionOptions as OnionServiceOptions,
} from "../promise/PromiseOnion.ts"
export type { OnionPowStatus } from "../runtime/onion/service/PowDefense.ts"
export type { OnionPowOptions } from "../runtime/onion/service/PowOptions.ts"
export type { OnionStatus } from "../runtime/onion/service/OnionService.ts"
export type { OnionClientKeyPair } from "../runtime/onion/Onions.ts"
export type { OnionVisit } from "../runtime/io/Visit.ts"
export { visitOf } from "../runtime/node/onion/site/Visits.ts"

// Documents.
export type { BuiltRelay, DocumentBuilder } from "../protocol/document/DocumentBuilder.ts"
export type { DownloadOptions } from "../runtime/documents/DocumentDownload.ts"
export type { TorDocument, Unreadable } from "../runtime/documents/DocumentReader.ts"
export type { DocumentSource, ReadOptions } from "../runtime/node/documents/Archive.ts"
export type { Resource } from "../spec/document/Resource.ts"
export {
  createDocumentBuilder,
  createVerifier,
  type DirectoryAddress,
  downloadDocuments,
  findDocuments,
  joinDescriptors,
  type LazyConsensus,
  openConsensus,
  readDocuments,
} from "../promise/PromiseDocuments.ts"
export { digestsOf, type VerifierOptions } from "../runtime/node/documents/Checks.ts"
export type { DocumentQuery } from "../runtime/node/documents/Lookup.ts"
export type { Proof } from "../protocol/document/Verification.ts"
export type { Joined } from "../protocol/document/EntryDescriptors.ts"
export type { Digests } from "../protocol/document/Digests.ts"

// The controller.
export type { TorView } from "../protocol/control/View.ts"
export type { Placement } from "../runtime/control/Live.ts"
export type { LaunchOptions } from "../runtime/node/control/NodeControl.ts"
export { hashPassword as hashControlPassword } from "../runtime/node/control/Password.ts"
export {
  connectController,
  type ConnectControllerOptions,
  type ControlSubscription,
  launchTor,
  type TorController,
  type TorControllerClient,
  type TorWatch,
} from "../promise/PromiseControl.ts"
export type {
  Event as ControlEvent,
  EventName as ControlEventName,
  EventOf as ControlEventOf,
} from "../spec/control/Event.ts"
export type { CircuitStatus, StreamStatus } from "../spec/control/Statuses.ts"
export type { ThroughOptions } from "../runtime/control/SocksConnector.ts"
export type { EphemeralOnionOptions, HostedOnion, OnionOnDiskOptions } from "../runtime/control/Onions.ts"

// The simulator.
export { createSimulation } from "../promise/CreateSimulation.ts"
export type { SimulatedTorOptions, Simulation, SimulationOptions } from "../promise/PromiseSimulation.ts"
export type { BridgeMachine, DirectoryAnswer, Faults, Machine, RelayMachine } from "../runtime/sim/Machine.ts"
export { publicParams } from "../runtime/sim/PublicParams.ts"
export type { SimulatedRelayOptions } from "../runtime/sim/RelayEntries.ts"
export { format as formatTrace, type TraceEntry } from "../runtime/sim/TraceEntry.ts"
export type { HostOptions, SocketService } from "../runtime/node/sim/NodeTestbed.ts"
export type { HttpHandler, HttpService } from "../runtime/node/sim/WebHost.ts"
