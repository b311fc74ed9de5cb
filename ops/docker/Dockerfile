# `up`, beside this file, prepares the two directories and builds the image.
FROM scratch
COPY root/ /
COPY --chown=65532:65532 data/ /data/
USER 65532:65532
ENV MATCHPOINT_DATA_DIR=/data MATCHPOINT_LISTEN=0.0.0.0:2379 MATCHPOINT_PEER_LISTEN=0.0.0.0:2380
VOLUME /data
EXPOSE 2379 2380
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s --retries=2 \
  CMD ["/bin/matchpoint", "health", "--endpoints", "127.0.0.1:2379", "--timeout", "3s"]
ENTRYPOINT ["/bin/matchpoint"]
CMD ["serve"]
