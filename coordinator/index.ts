export { type Coordinator, type CoordinatorOptions, startCoordinator } from './coordinator.js';
export { registerMethod } from './planner/own/registry.js';
export type { EmulatedFleet, Site, SiteEvents } from './site/site.js';
export type { WebOptions } from './web/server.js';
