export { type ConsensusIndex, type Entry, find, open } from "../../spec/document/ConsensusIndex.ts"
