# From the repository's root, on arm64 or amd64: docker compose -f docker/compose.yaml build
FROM ros:jazzy
COPY . /opt/agile_control/source
RUN bash -c 'source /opt/ros/jazzy/setup.bash && PIP_NO_CACHE_DIR=1 /opt/agile_control/source/scripts/install.sh /opt/agile_control'
RUN echo 'source /opt/agile_control/source/docker/shell.bash' >>/root/.bashrc
WORKDIR /flights
ENTRYPOINT ["bash", "-c", "source /opt/agile_control/setup.bash && exec \"$@\"", "--"]
CMD ["bash"]
