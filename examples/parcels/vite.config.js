export default {
  // The cloud's key ships with the app, so that no server can swap it.
  define: { CLOUD: JSON.stringify({ cloud: process.env.WEDGE_CLOUD, cloudKey: process.env.WEDGE_CLOUD_KEY }) },
  // Needed only while the package is a link to a checkout, which has a React of its own.
  resolve: { dedupe: ["react"] },
  build: { chunkSizeWarningLimit: 700 },
};
